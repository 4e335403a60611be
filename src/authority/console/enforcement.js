// Issues and lifts warrants, and says how far the change has got.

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

/** What the name of an incident's lock-out starts with. */
export const LOCK_OUT_PREFIX = "lock-out-";

/**
 * Revokes what a lock-out matches and was issued until now. This is a warrant of its own, and stays,
 * so that lifting the lock-out revives no stolen token.
 * @param {Name & Pick<Warrant, "match" | "reason">} lockOut
 */
export async function revokeIssuedUntilNow({ id, tenant, match, reason }) {
  // By the authority's clock, since this browser's may be wrong.
  const now = await preview({ match }, tenant).then(
    ({ at }) => at,
    () => new Date().toISOString(),
  );
  const name = { id: id.replace(LOCK_OUT_PREFIX, "compromised-"), tenant };
  return issue(name, { reason, match: { ...match, issued_before: now } });
}

/**
 * Is green only if every gate that the authority knows of has confirmed.
 * @param {string} done Such as "Enforced".
 * @param {Propagation} reach
 * @param {...Child} rest
 */
export function propagationNotice(done, { confirmed, missing, silent = [] }, ...rest) {
  // A gate that fell silent earlier was not waited for, and may still be serving.
  const absent = [...missing, ...silent];
  const total = confirmed + absent.length;
  if (total === 0) {
    return notice(
      "warn",
      "Saved, but no gate is connected",
      h("p", {}, "Each gate applies it before it serves."),
      rest,
    );
  }
  const waiting = `Not confirmed by ${absent.join(", ")}. Each applies it as soon as it is back in touch.`;
  return notice(
    absent.length ? "warn" : "good",
    `${done} at ${confirmed} of ${count(total, "gate")}`,
    absent.length > 0 && h("p", {}, waiting),
    rest,
  );
}
