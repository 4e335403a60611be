// The incident form locks a compromised user out, or logs the user out, and waits for the gates to
// confirm.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { changeUser, preview, propagationNotice, warningNotices } from "../enforcement.js";
import { count } from "../format.js";
import { catches } from "../sentence.js";
import { confirm, debounced, field, form, input, notice, outcome, select } from "../widgets.js";

const EXAMPLES = { subject: "e.g. alice", email: "e.g. alice@corp.example" };

export function incident() {
  const names = h("datalist", { id: "subjects" });
  const estimate = h("p", { class: "estimate" });
  const result = outcome();
  const key = select([
    ["subject", "Subject"],
    ["email", "Email address"],
  ]);
  const name = input({
    required: true,
    list: names.id,
    placeholder: EXAMPLES.subject,
    "data-first": true,
  });
  const reason = input({ placeholder: "e.g. laptop stolen" });
  const lock = h("input", { type: "checkbox", checked: true });

  /** @returns {User | null} */
  function readUser() {
    const text = name.value.trim();
    if (!text) return null;
    return key.value === "email" ? { email: text } : { subject: text };
  }

  const updateEstimate = debounced(async () => {
    const user = readUser();
    const [found, suggestions] = await Promise.all([
      user && tryPreview(user),
      user && "subject" in user ? similarSubjects(user.subject) : [],
    ]);
    if (JSON.stringify(user) !== JSON.stringify(readUser())) return;
    fill(estimate, found && catches(found));
    fill(
      names,
      suggestions.map((value) => h("option", { value })),
    );
  });
  name.addEventListener("input", updateEstimate);
  key.addEventListener("input", () => {
    name.placeholder = key.value === "email" ? EXAMPLES.email : EXAMPLES.subject;
    updateEstimate();
  });

  const submit = () =>
    result.run(async (progress) => {
      const user = readUser();
      const locked = lock.checked;
      if (!user || !(await confirmRevocation(user, locked))) return null;
      progress("Revoking, and waiting for the gates to confirm…");
      const report = await revokeUser(
        user,
        reason.value.trim() || "reported as compromised",
        locked,
      );
      name.value = "";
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
        field("Find by", key),
        field("User (as in their tokens)", name),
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
 * @param {User} user
 */
const tryPreview = (user) => preview({ match: user }).catch(() => null);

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

/** @type {(user: User, locked: boolean) => Promise<boolean>} */
async function confirmRevocation(user, locked) {
  const found = await tryPreview(user);
  const unknown = found?.sessions.caught === 0 && found.tokens.caught === 0;
  return confirm({
    title: "Revoke this user's tokens?",
    action: "Revoke now",
    body: [
      h(
        "p",
        {},
        "Every token of ",
        describe(user),
        " stops working, and that can't be undone. ",
        locked
          ? "New logins are refused too, until you lift the lock-out."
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
            "email" in user ? "Check the spelling. " : "Check the spelling and the case. ",
            "If they log in at an outside provider, go ahead: gates catch those tokens too.",
          ),
        ),
    ],
  });
}

/** @type {(user: User, reason: string, locked: boolean) => Promise<Child>} */
async function revokeUser(user, reason, locked) {
  const reply = await changeUser(locked ? "lock" : "logout", user, {
    tenant: api.tenant(),
    reason,
  });
  const { sessions, tokens, leases } = reply;
  const report = h(
    "p",
    {},
    "Every token of ",
    describe(user),
    " is revoked. ",
    `${count(sessions, "session")} ended, and also ${count(tokens, "service token")} and ${count(leases, "leased JWT")}. `,
    locked && [
      "Once their credentials are reset, lift ",
      h("a", { href: "#/warrants" }, reply.warrant),
      ".",
    ],
  );
  return [propagationNotice("Enforced", reply.gates, report), warningNotices(reply)];
}

/** @param {User} user */
const describe = (user) => [
  h("code", {}, "email" in user ? user.email : user.subject),
  api.tenant() && [" in ", h("code", {}, api.tenant())],
];
