// Formats numbers, times and lists for people to read.

import { h } from "./dom.js";

/** @type {[string, number][]} */
const UNITS = [
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");

/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/**
 * @param {number} amount
 * @param {string} noun
 */
export const count = (amount, noun) => `${number(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  const fitting = UNITS.find(([, size]) => seconds >= size * 1.5 || seconds === size);
  const [unit, size] = fitting ?? ["second", 1];
  return count(Math.round(seconds / size), unit);
}

/** @param {string | number} time RFC 3339 or Unix seconds. */
const date = (time) => new Date(/^[\d.]+$/.test(String(time)) ? Number(time) * 1000 : time);

/** @param {string | number} time */
export function exact(time) {
  const at = date(time);
  if (Number.isNaN(at.getTime())) return String(time);
  return at.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "long" });
}

/**
 * Returns a time such as "3 minutes ago", with the exact time on hover.
 * @param {string | number | null | undefined} time
 */
export function relative(time) {
  if (!time) return "never";
  const ahead = (date(time).getTime() - Date.now()) / 1000;
  if (Number.isNaN(ahead)) return String(time);
  const span = duration(Math.abs(ahead));
  let text = ahead > 0 ? `in ${span}` : `${span} ago`;
  if (Math.abs(ahead) < 2) text = "just now";
  return h("time", { datetime: date(time).toISOString(), title: exact(time) }, text);
}

/**
 * @param {Child[]} items
 * @param {string} separator
 * @returns {Child[]}
 */
export const joined = (items, separator) => items.map((item, at) => [at > 0 && separator, item]);

/** @param {string} name */
export const words = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
