// The Explain view shows the result of each check for a token and a request.

import * as api from "../api.js";
import { h } from "../dom.js";
import { words } from "../format.js";
import { badge, facts, field, form, heading, input, notice, outcome } from "../widgets.js";

export function explain() {
  // With spelling checks off, no browser sends the token to a spelling service.
  const token = h("textarea", {
    rows: 4,
    spellcheck: "false",
    autocomplete: "off",
    autocapitalize: "off",
    "data-first": true,
  });
  const method = input({ value: "GET" });
  const path = input({ value: "/" });
  const host = input({ value: "" });
  const ip = input({ value: "127.0.0.1" });
  const result = outcome();
  const submit = () =>
    result.run(async (progress) => {
      progress("Checking…");
      const question = Object.entries({ token, method, path, host, ip }).map(
        ([name, { value }]) => [name, value.trim()],
      );
      return show(await api.call("POST", "explain", Object.fromEntries(question)));
    });
  return [
    heading(
      "Explain",
      "Why a request is allowed or refused, by the routes and issuers in the authority's own config.",
    ),
    form(
      "card stack",
      submit,
      field(
        "Token to explain",
        token,
        "A JWT, or a service or batch token. Nothing is revoked and no use is spent.",
      ),
      h(
        "div",
        { class: "fields" },
        field("Method", method),
        field("Path", path),
        field("Host (optional)", host),
        field("Client address", ip),
        h("button", { class: "primary" }, "Explain"),
      ),
    ),
    result.element,
  ];
}

/** @param {Explanation} explanation */
function show({ refusal, checks }) {
  return h(
    "div",
    { class: "card stack" },
    refusal
      ? notice("bad", `Refused with ${refusal.status} ${refusal.error}`, h("p", {}, refusal.detail))
      : notice("good", "Allowed"),
    h(
      "ol",
      { class: "checks" },
      checks.map(({ name, passed, detail, notes }) =>
        h(
          "li",
          {},
          passed ? badge("good", "pass") : badge("bad", "fail"),
          h("strong", {}, words(name)),
          h(
            "div",
            {},
            detail,
            notes.length > 0 && facts(notes.map((note) => [words(note.name), note.text])),
          ),
        ),
      ),
    ),
  );
}
