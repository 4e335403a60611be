// The Keys view lists the signing keys, and rotates or replaces them.

import * as api from "../api.js";
import { h } from "../dom.js";
import { relative } from "../format.js";
import { badge, card, confirm, heading, notice, outcome, region, row, table } from "../widgets.js";

const COLUMNS = ["State", "Key id", "Algorithm", "When"];

const ROTATE = {
  title: "Rotate the signing key?",
  action: "Rotate",
  text: "The next key starts signing, and the current key still verifies. The previous key is dropped at once, so the tokens that it signed stop working.",
};
const REPLACE = {
  title: "Replace every key?",
  action: "Replace all keys",
  phrase: "leaked",
  text: "Every JWT that this authority has signed stops working at once, and every user has to log in again.",
};

export function keys() {
  const list = region(async () => show(await api.get("keys")));
  const result = outcome();
  /** @param {boolean} leaked */
  const rotate = (leaked) =>
    result.run(async () => {
      const question = leaked ? REPLACE : ROTATE;
      if (!(await confirm({ ...question, body: h("p", {}, question.text) }))) return null;
      await api.call("POST", "keys/rotate", { drop_old: leaked });
      await list.reload();
      return notice("good", leaked ? "Every key is new" : "The next key now signs");
    });
  return [
    heading(
      "Keys",
      "Each key is published before it signs, and verifies for a while after.",
      h("button", { class: "primary", click: () => rotate(false) }, "Rotate now"),
    ),
    result.element,
    h("div", { class: "card" }, list.element),
    card(
      "Has a key leaked?",
      h(
        "div",
        { class: "row between" },
        h("p", { class: "muted" }, REPLACE.text),
        h("button", { class: "danger", click: () => rotate(true) }, "Replace all keys"),
      ),
    ),
  ];
}

/** @param {Keys} keys */
function show({ next, primary, secondary, rotated_at, next_rotation }) {
  /** @type {(state: Child, key: SigningKey, when: Child) => Child} */
  const line = (state, key, when) => row(COLUMNS, [state, h("code", {}, key.kid), key.alg, when]);
  return table(COLUMNS, [
    line(
      badge("plain", "Next"),
      next,
      next_rotation
        ? ["starts signing ", relative(next_rotation)]
        : "signs after the next rotation",
    ),
    line(badge("good", "Signing"), primary, ["began ", relative(rotated_at)]),
    secondary &&
      line(badge("warn", "Verifying only"), secondary, ["retires ", relative(secondary.until)]),
  ]);
}
