// Provides the elements and helpers that all views share.

import { isForbidden } from "./api.js";
import { fill, h } from "./dom.js";

let ids = 0;

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @type {(tone: Tone, text: string) => HTMLElement} */
export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

/** @type {(tone: Tone, title: Child, ...rest: Child[]) => HTMLElement} */
export const notice = (tone, title, ...rest) =>
  h(
    "div",
    { class: `notice ${tone}`, role: tone === "bad" && "alert" },
    h("strong", {}, title),
    rest,
  );

/** @type {(title: string, hint: string) => HTMLElement} */
export const empty = (title, hint) =>
  h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, hint));

/** @type {(text?: string) => HTMLElement} */
export const loading = (text = "Loading…") => h("p", { class: "loading" }, text);

/** @type {(title: string, lead: string, ...tools: Child[]) => HTMLElement} */
export const heading = (title, lead, ...tools) =>
  h(
    "div",
    { class: "heading" },
    h("div", {}, h("h1", { tabindex: -1 }, title), h("p", {}, lead)),
    h("div", { class: "row" }, tools),
  );

/** @type {(title: string, body: Child, ...tools: Child[]) => HTMLElement} */
export const card = (title, body, ...tools) =>
  h(
    "section",
    { class: "card", "aria-label": title },
    h("header", {}, h("h2", {}, title), tools),
    body,
  );

/** @param {[string, Child][]} pairs */
export const facts = (pairs) =>
  h(
    "dl",
    {},
    pairs.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );

/** @type {(label: string, control: HTMLElement, hint?: string) => HTMLElement} */
export function field(label, control, hint) {
  control.id = `field-${++ids}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h(
    "div",
    { class: "field" },
    h("label", { for: control.id }, label),
    control,
    hint && h("small", { id: `${control.id}-hint` }, hint),
  );
}

/** @param {import("./dom.js").Attributes} [attributes] */
export const input = (attributes) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });

/**
 * @param {[string, string][]} options Values and their labels.
 * @param {import("./dom.js").Attributes} [attributes]
 */
export const select = (options, attributes) =>
  h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value }, label)),
  );

/**
 * On a phone each row becomes a block, and each cell shows its column's name.
 * @type {(columns: string[], rows: Child) => HTMLElement}
 */
export const table = (columns, rows) =>
  h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        columns.map((name) =>
          h("th", { scope: "col" }, name || h("span", { class: "unseen" }, "Actions")),
        ),
      ),
    ),
    h("tbody", {}, rows),
  );

/** @type {(columns: string[], cells: Child[]) => HTMLTableRowElement} */
export const row = (columns, cells) =>
  h(
    "tr",
    {},
    cells.map((cell, at) => h("td", { "data-label": columns[at] }, h("div", {}, cell))),
  );

/**
 * Returns an element that shows what `load` fetches, or a loading or error state. If two loads
 * overlap, only the later one is shown.
 * @param {() => Promise<Child>} load
 */
export function region(load) {
  const element = h("div", { class: "region" }, loading());
  let latest = 0;
  let refused = false;
  const reload = async () => {
    const requestId = ++latest;
    element.setAttribute("aria-busy", "true");
    const content = await load().catch((error) => {
      refused = isForbidden(error);
      const again = h("button", { click: reload }, "Try again");
      return refused
        ? empty("Not available to you", messageOf(error))
        : notice("bad", "This could not be loaded", h("p", {}, messageOf(error)), again);
    });
    if (requestId !== latest) return;
    element.removeAttribute("aria-busy");
    const hadFocus = element.contains(document.activeElement);
    fill(element, content);
    // Without this, the keyboard focus would jump to the top of the page.
    if (hadFocus) focus(element);
  };
  reload();
  // Polling stops after a 403, because each refused request would add a line to the audit log.
  const refresh = async () => {
    if (!refused) await reload();
  };
  return { element, reload, refresh };
}

/** @param {HTMLElement} element */
export function focus(element) {
  element.tabIndex = -1;
  element.focus({ preventScroll: true });
}

/**
 * Returns an element for the results of actions, which screen readers announce. `run` shows what
 * `work` returns, and ignores calls while earlier work is running.
 */
export function outcome() {
  const element = h("div", { class: "outcome", role: "status" });
  let busy = false;
  /** @param {Child} content */
  const show = (content) => {
    fill(element, content);
    if (content) element.scrollIntoView({ block: "nearest" });
  };
  /** @param {(progress: (text: string) => void) => Promise<Child>} work */
  const run = async (work) => {
    if (busy) return;
    busy = true;
    const failed = (/** @type {unknown} */ error) =>
      notice("bad", "That did not work", h("p", {}, messageOf(error)));
    show(await work((text) => show(loading(text))).catch(failed));
    busy = false;
  };
  return { element, run };
}

/** @typedef {ReturnType<typeof outcome>} Outcome */

/**
 * Returns a form that calls `submit`. The browser itself never sends the form.
 * @type {(className: string, submit: () => unknown, ...children: Child[]) => HTMLFormElement}
 */
export function form(className, submit, ...children) {
  const onSubmit = (/** @type {SubmitEvent} */ event) => {
    event.preventDefault();
    submit();
  };
  return h("form", { class: className, submit: onSubmit }, children);
}

/**
 * Asks the operator to confirm a change in a modal dialog.
 * @param {{title: string, body: Child, action: string, phrase?: string}} question
 *   With `phrase`, the operator must type that phrase first.
 * @returns {Promise<boolean>}
 */
export function confirm({ title, body, action, phrase }) {
  const proceed = h(
    "button",
    { class: "danger", disabled: Boolean(phrase), autofocus: !phrase },
    action,
  );
  const typed = input({
    autofocus: true,
    input: () => {
      proceed.disabled = typed.value.trim() !== phrase;
    },
  });
  // A key that is held down must not answer the question that it opened.
  const keydown = (/** @type {KeyboardEvent} */ event) => {
    if (event.repeat && event.key === "Enter") event.preventDefault();
  };
  const dialog = h("dialog", { "aria-label": title, keydown });
  const cancel = h("button", { type: "button", click: () => dialog.close() }, "Cancel");
  fill(
    dialog,
    form(
      "stack",
      () => dialog.close("yes"),
      h("h2", {}, title),
      body,
      phrase && field(`Type ${phrase} to confirm`, typed),
      h("div", { class: "row end" }, cancel, proceed),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}

/**
 * Runs `work` once typing pauses.
 * @param {() => unknown} work
 */
export function debounced(work) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, 250);
  };
}

/**
 * Repeats `work` while the view is open and visible. Calls never overlap.
 * @type {(signal: AbortSignal, work: () => Promise<unknown>) => void}
 */
export function poll(signal, work) {
  setTimeout(async () => {
    if (signal.aborted) return;
    if (!document.hidden) await work();
    poll(signal, work);
  }, 5000);
}
