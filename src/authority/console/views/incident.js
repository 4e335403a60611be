// The incident form revokes all tokens of a compromised user, and waits for the gates to confirm.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import {
  LOCK_OUT_PREFIX,
  revokeIssuedUntilNow,
  pathOf,
  preview,
  propagationNotice,
} from "../enforcement.js";
import { count } from "../format.js";
import { catches } from "../sentence.js";
import { confirm, debounced, field, form, input, messageOf, notice, outcome } from "../widgets.js";

export function incident() {
  const names = h("datalist", { id: "subjects" });
  const estimate = h("p", { class: "estimate" });
  const result = outcome();
  const subject = input({
    required: true,
    list: names.id,
    placeholder: "e.g. alice",
    "data-first": true,
  });
  const reason = input({ placeholder: "e.g. laptop stolen" });
  const lock = h("input", { type: "checkbox", checked: true });

  subject.addEventListener(
    "input",
    debounced(async () => {
      const name = subject.value.trim();
      const [found, suggestions] = name
        ? await Promise.all([tryPreview(name), similarSubjects(name)])
        : [null, []];
      if (name !== subject.value.trim()) return;
      fill(estimate, found && catches(found));
      fill(
        names,
        suggestions.map((value) => h("option", { value })),
      );
    }),
  );

  const submit = () =>
    result.run(async (progress) => {
      const name = subject.value.trim();
      const locked = lock.checked;
      if (!name || !(await confirmRevocation(name, locked))) return null;
      progress("Revoking, and waiting for the gates to confirm…");
      const report = await revokeUser(
        name,
        reason.value.trim() || "reported as compromised",
        locked,
      );
      subject.value = "";
      reason.value = "";
      fill(estimate);
      return report;
    });

  return h(
    "section",
    { class: "card incident", "aria-label": "Incident" },
    h("h2", {}, "Is a user compromised?"),
    h("p", {}, "Revoke every token they hold, from any issuer, at every gate."),
    form(
      "stack",
      submit,
      h(
        "div",
        { class: "fields" },
        field("User (the token's subject)", subject),
        field("Reason (optional)", reason),
        h("button", { class: "danger" }, "Revoke everywhere"),
      ),
      h(
        "div",
        { class: "row between" },
        h("label", { class: "check" }, lock, "Also lock them out until I lift it"),
        estimate,
      ),
    ),
    names,
    result.element,
  );
}

/**
 * Counts the user's tokens, or returns null on an error. A failed count must not block the
 * revocation.
 * @param {string} subject
 */
const tryPreview = (subject) => preview({ match: { subject } }).catch(() => null);

/** @param {string} text */
async function similarSubjects(text) {
  /** @type {LeasePage | null} */
  const page = await api
    .get("sys/leases/search", { text, kind: "session", limit: "20" })
    .catch(() => null);
  return [...new Set(page?.leases.map((lease) => lease.subject ?? ""))].filter(
    (name) => name !== text,
  );
}

/** @type {(name: string, locked: boolean) => Promise<boolean>} */
async function confirmRevocation(name, locked) {
  const found = await tryPreview(name);
  const unknown = found?.sessions.caught === 0 && found.tokens.caught === 0;
  return confirm({
    title: "Revoke this user's tokens?",
    action: "Revoke now",
    body: [
      h(
        "p",
        {},
        "Every token of ",
        h("code", {}, name),
        " stops working, and that can't be undone. ",
        locked
          ? "New tokens are refused too, until you lift the lock-out."
          : "They can log in again.",
      ),
      found && !unknown && h("p", {}, h("strong", {}, catches(found))),
      unknown &&
        notice(
          "warn",
          "Nobody by that exact name has a session here",
          h(
            "p",
            {},
            "Check the spelling and the case. If they log in at an outside provider, go ahead: gates catch those tokens too.",
          ),
        ),
    ],
  });
}

/** @type {(subject: string, reason: string, locked: boolean) => Promise<Child>} */
async function revokeUser(subject, reason, locked) {
  const tenant = api.tenant();
  const slug = subject.replace(/[^a-z0-9]+/gi, "-").slice(0, 40);
  const suffix = `${slug}-${Date.now().toString(36)}`.replace(/^-|(?<=-)-/g, "");
  const lockOut = { id: `${LOCK_OUT_PREFIX}${suffix}`, tenant, reason, match: { subject } };
  if (locked) await api.call("PUT", pathOf(lockOut), { reason, match: lockOut.match });
  const ended = await endSessions(subject);
  // This step comes last, so that no session can get a newer token by a refresh.
  const propagation = await revokeIssuedUntilNow(lockOut);
  return propagationNotice(
    "Enforced",
    propagation,
    h(
      "p",
      {},
      "Every token of ",
      h("code", {}, subject),
      " is revoked. ",
      ended,
      " ",
      locked && [
        "Once their credentials are reset, lift ",
        h("a", { href: "#/warrants" }, lockOut.id),
        ".",
      ],
    ),
  );
}

/** @param {string} subject */
async function endSessions(subject) {
  try {
    let ended = 0;
    for (const tenant of (await preview({ match: { subject } })).tenants) {
      ended += (await api.call("POST", api.scoped("logout", tenant), { subject })).sessions;
    }
    return `${count(ended, "session")} ended.`;
  } catch (error) {
    return `Their sessions no longer work, but are still listed: ${messageOf(error)}`;
  }
}
