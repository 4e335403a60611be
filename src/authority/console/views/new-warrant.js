// The New warrant view edits a warrant, and shows what it will catch before it is issued.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { issue, pathOf, preview, propagationNotice } from "../enforcement.js";
import { catches, isBroad, sentence } from "../sentence.js";
import {
  card,
  confirm,
  debounced,
  field,
  form,
  heading,
  input,
  loading,
  messageOf,
  notice,
  outcome,
  select,
} from "../widgets.js";
import { conditions } from "./conditions.js";

export function newWarrant() {
  const id = input({
    required: true,
    maxlength: 200,
    pattern: "[^\\/\\\\]+",
    placeholder: "e.g. contractors-by-day",
  });
  const reason = input();
  const summary = h("div", { class: "stack", "aria-live": "polite" });
  const result = outcome();
  const action = select([
    ["log", "Log only: count hits, refuse nothing"],
    ["deny", "Deny: refuse until lifted"],
    ["revoke", "Revoke: end each token permanently"],
  ]);
  const lasts = select([
    ["", "When I lift it"],
    ["1", "In 1 hour"],
    ["24", "In 1 day"],
    ["168", "In 1 week"],
    ["720", "In 30 days"],
  ]);
  const update = debounced(describe);
  const editor = conditions(update);
  let latest = 0;

  function draft() {
    const match = editor.read();
    const chosen = /** @type {Action} */ (action.value);
    if (!match) return null;
    const expires = lasts.value
      ? new Date(Date.now() + Number(lasts.value) * 3_600_000)
      : undefined;
    const rest = JSON.stringify({
      action: chosen,
      reason: reason.value.trim() || undefined,
      expires,
    });
    const warrant = { action: chosen, match: api.parse(match), tenant: api.tenant() };
    // The match is inserted as text, so that long numbers keep every digit.
    return { warrant, json: `${rest.slice(0, -1)},"match":${match}}` };
  }

  /** @param {NonNullable<ReturnType<typeof draft>>} drafted */
  async function assess({ warrant, json }) {
    const found = await preview(json).catch((error) => {
      if (api.isForbidden(error)) return null;
      throw error;
    });
    return [
      h("p", { class: "sentence" }, sentence(warrant)),
      h(
        "p",
        {},
        h(
          "strong",
          {},
          found ? catches(found) : "Your policies don't allow counting what it catches.",
        ),
      ),
      h("small", {}, "Tokens from outside issuers are caught too, but can't be counted here."),
      isBroad(warrant.match) &&
        notice(
          "warn",
          "This is a broad warrant",
          h("p", {}, "It names nobody, so it may catch people you don't expect."),
        ),
      found?.warnings.map((warning) => notice("warn", warning)),
    ];
  }

  async function describe() {
    const requestId = ++latest;
    let content;
    try {
      const drafted = draft();
      if (drafted) fill(summary, loading("Counting…"));
      content = drafted
        ? await assess(drafted)
        : h("p", { class: "muted" }, "Fill in every condition to see what this will catch.");
    } catch (error) {
      content = notice("warn", "This is not a valid warrant yet", h("p", {}, messageOf(error)));
    }
    if (requestId === latest) fill(summary, content);
  }

  const submit = () =>
    result.run(async (progress) => {
      const drafted = draft();
      const name = { id: id.value.trim(), tenant: api.tenant() };
      if (!drafted) throw new Error("Fill in every condition, or remove it.");
      const earlier = await api.get(pathOf(name)).catch((error) => {
        // An operator who may not read warrants can't check the name, and may still issue the
        // warrant.
        if (!api.isNotFound(error) && !api.isForbidden(error)) throw error;
      });
      if (earlier) throw new Error("A warrant with this name exists. Choose another.");
      const logOnly = drafted.warrant.action === "log";
      if (!logOnly && isBroad(drafted.warrant.match)) {
        const question = {
          title: "Issue a broad warrant?",
          body: await assess(drafted),
          action: "Issue",
          phrase: "broad warrant",
        };
        if (!(await confirm(question))) return null;
      }
      progress("Waiting for the gates to confirm…");
      return propagationNotice(
        logOnly ? "Counting hits" : "Enforced",
        await issue(name, drafted.json),
        h("p", {}, h("a", { href: "#/warrants" }, "Watch its hits")),
      );
    });

  const page = form(
    "columns",
    submit,
    h(
      "div",
      { class: "stack" },
      card("What to catch", editor.element),
      card(
        "What to do",
        h(
          "div",
          { class: "pairs" },
          field("Action", action),
          field("Ends", lasts),
          field("Name", id),
          field("Reason (optional)", reason),
        ),
      ),
    ),
    card(
      "What will happen",
      h(
        "div",
        { class: "stack" },
        summary,
        h("button", { class: "primary" }, "Issue warrant"),
        result.element,
      ),
    ),
  );
  page.addEventListener("input", (event) => {
    if (event.target !== id && event.target !== reason) update();
  });
  describe();
  return [
    heading(
      "New warrant",
      "Start a broad warrant as log only, because a revoked token can't be restored.",
    ),
    page,
  ];
}
