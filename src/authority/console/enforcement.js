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

/**
 * @param {"lock" | "unlock" | "logout"} change
 * @param {User} user
 * @param {{tenant?: string | null, reason?: string}} options
 * @returns {Promise<UserReply>}
 */
export const changeUser = (change, user, { tenant, reason }) =>
  api.call("POST", `users/${change}?wait=10s`, { ...user, tenant: tenant || undefined, reason });

/** @param {UserReply} reply */
export const warningNotices = ({ warnings = [] }) =>
  warnings.map((warning) => notice("warn", warning));

const LOCK_OUT_PREFIX = "lock-out-";

/**
 * Tells whether a warrant is a lock-out that the console of release 0.1.0 stored. The authority
 * takes such a lock-out for an ordinary warrant, and revokes nothing when it is lifted.
 * @param {Warrant} warrant
 */
export const isLegacyLockOut = ({ id, action, match, user }) =>
  !user &&
  id.startsWith(LOCK_OUT_PREFIX) &&
  action === "revoke" &&
  Object.keys(match).join() === "subject";

/**
 * Revokes every token that matches a legacy lock-out and was issued until now. This is a separate
 * warrant that stays in force, so that lifting the lock-out does not make a stolen token valid again.
 * @param {Warrant} lockOut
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
      h("p", {}, "Each gate applies the change when it connects."),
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
