// The Overview view holds the incident form, and shows the traffic, the gates and the keys.

import * as api from "../api.js";
import { trafficChart } from "../chart.js";
import { h } from "../dom.js";
import { count, number, relative, sum, words } from "../format.js";
import { badge, card, empty, facts, poll, region, row, select, table } from "../widgets.js";
import { incident } from "./incident.js";

/** @param {AbortSignal} closed */
export function overview(closed) {
  const span = select(
    [
      ["1h", "Last hour"],
      ["6h", "Last 6 hours"],
      ["24h", "Last 24 hours"],
    ],
    { "aria-label": "Period" },
  );
  const traffic = region(async () => showTraffic(await api.get("traffic", { window: span.value })));
  const gates = region(async () => showGates((await api.get("gates")).gates));
  const keys = region(async () => showKeys(await api.get("keys")));
  span.addEventListener("change", traffic.reload);
  poll(closed, () => Promise.all([traffic, gates, keys].map((part) => part.refresh())));
  return [
    h("h1", { class: "unseen" }, "Overview"),
    incident(),
    card("Requests", traffic.element, span),
    h(
      "div",
      { class: "columns" },
      card("Gates", gates.element),
      card("Signing keys", keys.element, h("a", { href: "#/keys" }, "Manage")),
    ),
  ];
}

/** @param {Traffic} traffic */
function showTraffic(traffic) {
  const allowed = sum(traffic.allowed);
  const refused = sum(traffic.refused);
  if (allowed + refused === 0)
    return empty("No requests in this period", "Gates report their counts every few seconds.");
  const reasons = Object.entries(traffic.reasons).sort(([, a], [, b]) => b - a);
  const total = (/** @type {string} */ name, /** @type {number} */ value) =>
    h("p", { class: `total ${name}` }, h("strong", {}, number(value)), ` ${name}`);
  return h(
    "div",
    { class: "columns" },
    h(
      "div",
      {},
      h("div", { class: "row" }, total("allowed", allowed), total("refused", refused)),
      trafficChart(traffic),
    ),
    h(
      "div",
      {},
      h("h3", {}, "Why requests were refused"),
      reasons.length === 0 && h("p", { class: "muted" }, "No request was refused."),
      h(
        "ul",
        { class: "reasons" },
        reasons.map(([reason, value]) =>
          h(
            "li",
            {},
            h("span", {}, words(reason)),
            h("span", {}, number(value)),
            h("progress", { value, max: refused, "aria-hidden": "true" }),
          ),
        ),
      ),
    ),
  );
}

/** @param {Gate[]} gates */
function showGates(gates) {
  if (gates.length === 0)
    return empty("No gate is connected", "A gate appears here once it follows this authority.");
  const columns = ["Gate", "State", "Last report"];
  const trouble = (/** @type {Gate} */ gate) =>
    Number(!gate.connected || Boolean(gate.problem) || gate.behind > 0);
  const rows = gates
    .toSorted((a, b) => trouble(b) - trouble(a))
    .map((gate) =>
      row(columns, [
        gate.name,
        [state(gate), gate.problem && h("small", {}, gate.problem)],
        relative(gate.seen_at),
      ]),
    );
  return table(columns, rows);
}

/** @param {Gate} gate */
function state({ connected, problem, behind }) {
  const lag = `${count(behind, "change")} behind`;
  if (!connected) return badge("bad", behind ? `Disconnected, ${lag}` : "Disconnected");
  if (problem) return badge("bad", "Refusing all tokens");
  return behind ? badge("warn", lag) : badge("good", "Up to date");
}

/** @param {Keys} keys */
function showKeys({ primary, secondary, rotated_at, next_rotation }) {
  return facts([
    ["Algorithm", primary.alg],
    ["Began signing", relative(rotated_at)],
    ["Next rotation", next_rotation ? relative(next_rotation) : "on demand"],
    ["Previous key", secondary ? ["retires ", relative(secondary.until)] : "none"],
  ]);
}
