// Edits a warrant's `match` as a list of conditions, or as JSON for deeper nesting.

import { parse } from "../api.js";
import { fill, h } from "../dom.js";
import { field, input, select } from "../widgets.js";

/**
 * @typedef {{label: string, example?: string, value?: () => string, type?: string, optional?: boolean}} InputSpec
 * @typedef {{label: string, blanks: InputSpec[], match: (values: string[]) => Match}} Kind
 */

/** @param {string} text */
function splitList(text) {
  const items = text
    .split(",")
    .map((item) => item.trim())
    .filter(Boolean);
  return items.length === 1 ? items[0] : items;
}

/** @type {(key: string, label: string, example: string) => Kind} */
const listed = (key, label, example) => ({
  label,
  blanks: [{ label: "Values, with commas between", example }],
  match: ([text]) => ({ [key]: splitList(text) }),
});

/** @type {(key: string, label: string) => Kind} */
const timed = (key, label) => ({
  label,
  blanks: [{ label: "Your local time", type: "datetime-local", value: localNow }],
  match: ([time]) => ({ [key]: new Date(time).toISOString() }),
});

const localNow = () =>
  new Date(Date.now() - new Date().getTimezoneOffset() * 60_000).toISOString().slice(0, 19);

/** @type {Kind[]} */
const KINDS = [
  listed("subject", "User", "alice, bob"),
  listed("tenant", "Tenant", "acme"),
  listed("email", "Email address", "alice@corp.example"),
  listed("email_domain", "Email domain", "corp.example"),
  listed("issuer", "Issuer", "https://idp.example"),
  listed("token_id", "Token id", "a token's jti"),
  listed("session", "Session", "a token's sid"),
  listed("scope", "Scope", "orders:write"),
  {
    label: "Claim",
    blanks: [
      { label: "Claim", example: "role" },
      { label: "Values", example: "contractor" },
    ],
    match: ([name, values]) => ({ claims: { [name]: splitList(values) } }),
  },
  listed("without_claim", "Missing claim", "amr"),
  timed("issued_before", "Issued before"),
  timed("issued_after", "Issued after"),
  listed("ip", "Client address", "203.0.113.0/24"),
  listed("method", "Method", "POST, DELETE"),
  listed("path", "Path", "/admin/**"),
  {
    label: "Outside hours",
    blanks: [
      { label: "Days", value: () => "mon-fri" },
      { label: "From", value: () => "09:00" },
      { label: "To", value: () => "17:00" },
      { label: "Time zone", value: () => Intl.DateTimeFormat().resolvedOptions().timeZone },
    ],
    match: ([days, from, to, timezone]) => ({
      outside_hours: { days: splitList(days), from, to, timezone },
    }),
  },
  {
    label: "Response status",
    blanks: [
      { label: "Statuses", example: "403, 404" },
      { label: "Times (optional)", example: "5", optional: true },
      { label: "Within", value: () => "1m" },
    ],
    match: ([status, count, within]) => ({
      status: splitList(status),
      ...(count && { threshold: { count, within } }),
    }),
  },
  { label: "Every token", blanks: [], match: () => ({ everything: true }) },
];

/** @param {() => void} changed For a change that fires no `input` event. */
export function conditions(changed) {
  /** @type {Set<() => Match | null>} */
  const readers = new Set();
  const mode = select([
    ["all", "All of these"],
    ["any", "Any of these"],
    ["json", "This JSON"],
  ]);
  const json = h("textarea", {
    rows: 8,
    spellcheck: "false",
    "aria-label": "Match as JSON",
    hidden: true,
  });
  const rows = h("div", { class: "stack" });
  const add = h("button", { type: "button" }, "Add a condition");

  function addRow() {
    const kind = select(KINDS.map(({ label }, at) => [String(at), label]));
    const negation = select([
      ["", "is"],
      ["not", "is not"],
    ]);
    const blanks = h("div", { class: "blanks" });
    const chosen = () => KINDS[Number(kind.value)];
    const draw = () =>
      fill(
        blanks,
        chosen().blanks.map(({ label, example, value, type }) =>
          field(
            label,
            input({
              type,
              placeholder: example && `e.g. ${example}`,
              value: value?.(),
              step: type && 1,
            }),
          ),
        ),
      );
    const read = () => {
      const values = [...blanks.querySelectorAll("input")].map((blank) => blank.value.trim());
      if (chosen().blanks.some((blank, at) => !values[at] && !blank.optional)) return null;
      return negation.value ? { not: chosen().match(values) } : chosen().match(values);
    };
    const remove = h("button", { type: "button", "aria-label": "Remove this condition" }, "Remove");
    const row = h(
      "div",
      { class: "condition" },
      field("Condition", kind),
      field("Test", negation),
      blanks,
      remove,
    );
    remove.addEventListener("click", () => {
      readers.delete(read);
      row.remove();
      add.focus();
      changed();
    });
    kind.addEventListener("input", draw);
    draw();
    readers.add(read);
    rows.append(row);
    return kind;
  }

  /**
   * Returns `null` while a condition is incomplete, because leaving that condition out could widen
   * the warrant.
   * @param {string} joiner
   */
  function fromRows(joiner) {
    const parts = [...readers].map((read) => read());
    if (parts.length === 0 || parts.includes(null)) return null;
    return parts.length === 1 ? parts[0] : { [joiner]: parts };
  }

  let joiner = mode.value;
  mode.addEventListener("input", () => {
    const raw = mode.value === "json";
    if (raw) json.value = JSON.stringify(fromRows(joiner) ?? {}, null, 2);
    else joiner = mode.value;
    json.hidden = !raw;
    rows.hidden = raw;
    add.hidden = raw;
  });
  add.addEventListener("click", () => {
    addRow().focus();
    changed();
  });
  addRow();

  return {
    element: h(
      "div",
      { class: "stack" },
      h("div", { class: "row between" }, field("Catch tokens that meet", mode), add),
      rows,
      json,
    ),
    /**
     * Returns the match as JSON text. Typed JSON is sent unchanged, so that the authority validates
     * exactly what the operator wrote.
     * @throws {SyntaxError}
     */
    read() {
      if (mode.value === "json") return parse(json.value) && json.value;
      const match = fromRows(joiner);
      return match && JSON.stringify(match);
    },
  };
}
