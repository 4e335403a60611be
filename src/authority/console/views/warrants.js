// The Warrants view lists the warrants in force with their hits, and enforces or lifts them.

import * as api from "../api.js";
import { sparkline } from "../chart.js";
import { fill, h } from "../dom.js";
import {
  changeUser,
  isLegacyLockOut,
  issue,
  lift,
  preview,
  propagationNotice,
  revokeIssuedUntilNow,
  warningNotices,
} from "../enforcement.js";
import { count, number, relative, sum } from "../format.js";
import { catches, isBroad, sentence } from "../sentence.js";
import {
  badge,
  confirm,
  empty,
  heading,
  input,
  outcome,
  poll,
  region,
  row,
  table,
} from "../widgets.js";

const COLUMNS = ["Warrant", "Action", "Hits in 24 h", "Expires", ""];
const MAX_SHOWN = 200;
/** @type {Record<Action, Tone>} */
const TONES = { revoke: "bad", deny: "warn", log: "plain" };

/** @param {AbortSignal} closed */
export function warrants(closed) {
  const filter = input({
    type: "search",
    placeholder: "Filter warrants",
    "aria-label": "Filter warrants",
  });
  const result = outcome();
  const shown = h("div");
  /** @type {{warrants: Warrant[], in_files: number}} */
  let listed = { warrants: [], in_files: 0 };
  /** @type {Record<string, number[]> | null} */
  let hits = null;
  /** @type {Map<string, HTMLElement>} */
  const counters = new Map();

  const list = region(async () => {
    [listed] = await Promise.all([api.get(api.scoped("warrants")), countHits()]);
    listed.warrants.sort((a, b) => (b.issued_at ?? "").localeCompare(a.issued_at ?? ""));
    draw();
    return shown;
  });

  // Polling updates only the counts, so that no button moves away under the pointer.
  async function countHits() {
    hits = await api.get(api.scoped("warrant-hits"), { window: "24h" }).then(
      (answer) => answer.hits,
      () => null,
    );
    for (const [name, counter] of counters) drawHits(counter, name);
  }

  /** @type {(counter: HTMLElement, name: string) => void} */
  function drawHits(counter, name) {
    const counts = hits && Object.hasOwn(hits, name) ? hits[name] : [];
    fill(
      counter,
      hits ? h("span", {}, number(sum(counts))) : "unknown",
      counts.length > 0 && sparkline(counts),
    );
  }

  function draw() {
    const text = filter.value.trim().toLowerCase();
    const found = listed.warrants.filter((warrant) =>
      JSON.stringify(Object.values(warrant)).toLowerCase().includes(text),
    );
    const fromFiles = listed.warrants.filter((warrant) => warrant.source === "file").length;
    counters.clear();
    fill(
      shown,
      found.length > 0
        ? table(COLUMNS, found.slice(0, MAX_SHOWN).map(line))
        : empty(
            text ? "No warrant matches" : "No warrants are in force",
            "A warrant describes tokens that you can't name, and catches each as it is used.",
          ),
      found.length > MAX_SHOWN &&
        h(
          "p",
          { class: "muted" },
          `The first ${MAX_SHOWN} of ${number(found.length)}. Filter to see others.`,
        ),
      listed.in_files > fromFiles &&
        h(
          "p",
          { class: "muted" },
          `Files hold ${count(listed.in_files - fromFiles, "more warrant")}, expired or beyond this list's limit.`,
        ),
    );
  }

  /** @param {Warrant} warrant */
  function line(warrant) {
    const { id, tenant, action, reason, source } = warrant;
    const name = tenant ? `tenants/${tenant}/${id}` : id;
    const counter = h("div", { class: "hits" });
    counters.set(name, counter);
    drawHits(counter, name);
    /** @type {(label: string, work: Change) => Child} */
    const button = (label, work) =>
      h(
        "button",
        {
          "aria-label": `${label} ${id}`,
          click: () =>
            result.run(async (progress) => {
              const report = await work(warrant, () =>
                progress("Waiting for the gates to confirm…"),
              );
              if (report) await list.reload();
              return report;
            }),
        },
        label,
      );
    const origin =
      source === "file" ? warrant.file : [warrant.issued_by, ", ", relative(warrant.issued_at)];
    return row(COLUMNS, [
      [
        h("strong", {}, id),
        h("p", {}, sentence(warrant)),
        h("small", {}, reason && `${reason} · `, origin),
      ],
      badge(TONES[action], action === "log" ? "log only" : action),
      counter,
      relative(warrant.expires),
      source === "file"
        ? badge("plain", "read-only")
        : [action === "log" && button("Enforce", enforce), button("Lift", liftWarrant)],
    ]);
  }

  filter.addEventListener("input", draw);
  poll(closed, async () => {
    if (hits) await countHits();
  });
  return [
    heading(
      "Warrants",
      "Rules that catch tokens at every gate. To change a warrant from a file, edit that file.",
      filter,
      h("a", { class: "button primary", href: "#/warrants/new" }, "New warrant"),
    ),
    result.element,
    h("div", { class: "card" }, list.element),
  ];
}

/** @typedef {(warrant: Warrant, begin: () => void) => Promise<Child>} Change */

/** @type {Change} */
async function liftWarrant(warrant, begin) {
  const { id, tenant, user } = warrant;
  const isLockOut = user || isLegacyLockOut(warrant);
  const effect = isLockOut
    ? "New logins will work. Every token issued until now stays revoked."
    : "Tokens that it has already revoked stay revoked. Matching tokens that no gate has seen yet will work.";
  const body = [h("p", {}, sentence(warrant)), h("p", {}, effect)];
  if (!(await confirm({ title: `Lift ${warrant.id}?`, body, action: "Lift" }))) return null;
  begin();
  if (user) {
    const reply = await changeUser("unlock", user, { tenant });
    return [propagationNotice("Lifted", reply.gates), warningNotices(reply)];
  }
  if (isLegacyLockOut(warrant)) {
    try {
      await revokeIssuedUntilNow(warrant);
    } catch (error) {
      // A recovery token may lift warrants, and issue none.
      if (!api.isForbidden(error)) throw error;
      const body = h(
        "p",
        {},
        "You may not issue warrants, so tokens that were issued during the lock-out and not yet used will work.",
      );
      if (!(await confirm({ title: `Lift ${id} anyway?`, body, action: "Lift" }))) return null;
    }
  }
  return propagationNotice("Lifted", await lift(warrant));
}

/** @type {Change} */
async function enforce(warrant, begin) {
  const { match, reason, expires, tenant } = warrant;
  const choice = h(
    "select",
    { "aria-label": "Action" },
    h("option", { value: "deny" }, "Deny: refuse requests until it is lifted"),
    h("option", { value: "revoke" }, "Revoke: end each token permanently"),
  );
  const found = await preview({ match }, tenant).catch(() => null);
  const summary = h("p");
  const action = () => /** @type {Action} */ (choice.value);
  const describe = () => fill(summary, sentence({ ...warrant, action: action() }));
  choice.addEventListener("change", describe);
  describe();
  const body = [choice, summary, found && h("strong", {}, catches(found))];
  const phrase = isBroad(match) ? "broad warrant" : undefined;
  if (!(await confirm({ title: `Enforce ${warrant.id}?`, body, action: "Enforce", phrase })))
    return null;
  begin();
  return propagationNotice(
    "Enforced",
    await issue(warrant, { match, reason, expires, action: action() }),
  );
}
