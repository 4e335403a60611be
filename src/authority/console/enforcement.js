// Issues and lifts warrants, and shows which gates have confirmed the change.

import * as api from "./api.js";
import { h } from "./dom.js";
import { count } from "./format.js";
import { notice } from "./widgets.js";

/** @typedef {{id: string, tenant?: string | null}} Name */

/** @type {(name: Name) => string} */
export const pathOf = ({ id, tenant }) => api.scoped(`warrants/${api.segment(id)}`, tenant ?? "");

/** @type {(warrant: object | string, tenant?: string | null) => Promise<Preview>} */
export const preview = (warrant, tenant) =>
  api.call("POST", api.scoped("warrant-preview", tenant), warrant);

/** @type {(name: Name, warrant: object | string) => Promise<Propagation>} */
export const issue = async (name, warrant) =>
  (await api.call("PUT", `${pathOf(name)}?wait=10s`, warrant)).gates;

/** @type {(name: Name) => Promise<Propagation>} */
export const lift = async (name) => (await api.call("DELETE", `${pathOf(name)}?wait=10s`)).gates;

/** The id of a warrant that locks a user out starts with this prefix. */
export const LOCK_OUT_PREFIX = "lock-out-";

/**
 * Revokes every token that matches a lock-out and was issued until now. This is a separate warrant
 * that stays in force, so that lifting the lock-out does not make a stolen token valid again.
 * @param {Name & Pick<Warrant, "match" | "reason">} lockOut
 */
export async function revokeIssuedUntilNow({ id, tenant, match, reason }) {
  // Take the time from the authority, because this browser's clock may be wrong.
  const now = await preview({ match }, tenant).then(
    ({ at }) => at,
    () => new Date().toISOString(),
  );
  const name = { id: id.replace(LOCK_OUT_PREFIX, "compromised-"), tenant };
  return issue(name, { reason, match: { ...match, issued_before: now } });
}

/**
 * Shows how many gates have confirmed. The notice is green only if every known gate has confirmed.
 * @param {string} done Such as "Enforced".
 * @param {Propagation} propagation
 * @param {...Child} rest
 */
export function propagationNotice(done, { confirmed, missing, silent = [] }, ...rest) {
  // The authority does not wait for a gate that went silent earlier, but that gate may still be
  // serving requests.
  const absent = [...missing, ...silent];
  const total = confirmed + absent.length;
  if (total === 0) {
    return notice(
      "warn",
      "Saved, but no gate is connected",
      h("p", {}, "Each gate applies the change before it serves requests."),
      rest,
    );
  }
  const waiting = `Not confirmed by ${absent.join(", ")}. Each gate applies the change when it reconnects.`;
  return notice(
    absent.length ? "warn" : "good",
    `${done} at ${confirmed} of ${count(total, "gate")}`,
    absent.length > 0 && h("p", {}, waiting),
    rest,
  );
}
