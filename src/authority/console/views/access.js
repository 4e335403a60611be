// The Access view lists sessions, token trees and leased secrets, and renews or revokes them.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { count, duration, number, relative } from "../format.js";
import {
  card,
  confirm,
  debounced,
  empty,
  field,
  form,
  heading,
  input,
  notice,
  outcome,
  region,
  row,
  select,
  table,
} from "../widgets.js";

const COLUMNS = ["Holder", "Details", "Issued", "Expires", ""];
const PAGE = 50;

/** @type {(query: Record<string, string>) => Promise<LeasePage>} */
const search = (query) => api.get("sys/leases/search", { limit: String(PAGE), ...query });

export function access() {
  const text = input({
    type: "search",
    placeholder: "User, path, id or accessor",
    "aria-label": "Search",
  });
  const kind = select(
    [
      ["session", "Sessions"],
      ["token", "Token trees"],
      ["secret", "Leased secrets"],
      ["", "All leases"],
    ],
    { "aria-label": "Kind" },
  );
  const result = outcome();
  /** This holds the cursor of every page up to the current page. */
  let starts = [""];
  let total = 0;
  let searched = "";

  const list = region(async () => {
    const wanted = text.value.trim();
    const at = starts.length - 1;
    searched = wanted;
    /** @type {Record<string, string>} */
    const filter =
      kind.value === "token" && !wanted ? { roots: "true" } : { kind: kind.value, text: wanted };
    const page = await search({ ...filter, after: starts[at] });
    total = page.total ?? total;
    if (page.leases.length === 0 && at === 0) {
      return empty(
        wanted ? "Nothing matches" : "There are none",
        "Batch tokens and tokens from outside issuers are not stored. Use a warrant to stop them.",
      );
    }
    /** @type {(label: string, to: string[] | false) => Child} */
    const pageButton = (label, to) => {
      const element = h("button", { disabled: !to }, label);
      if (to) element.addEventListener("click", () => show(to));
      return element;
    };
    return [
      table(
        COLUMNS,
        page.leases.map((lease) => line(lease, 0, act)),
      ),
      h(
        "div",
        { class: "row end pager" },
        h(
          "span",
          { class: "muted" },
          `${number(at * PAGE + 1)}–${number(at * PAGE + page.leases.length)} of ${number(total)}`,
        ),
        pageButton("Previous", at > 0 && starts.slice(0, -1)),
        pageButton("Next", page.next !== null && [...starts, page.next]),
      ),
    ];
  });

  /** @param {string[]} to */
  function show(to) {
    starts = to;
    return list.reload();
  }

  /** @type {Act} */
  function act(work) {
    result.run(async () => {
      const done = await work();
      if (done) await list.reload();
      return done && notice("good", done);
    });
  }

  text.addEventListener(
    "input",
    debounced(() => {
      // Another change may have loaded this search already. A reload would close the open trees.
      if (text.value.trim() !== searched) show([""]);
    }),
  );
  kind.addEventListener("change", () => show([""]));
  const prefix = input({ required: true, placeholder: "e.g. auth/tokens/acme" });
  return [
    heading("Access", "Everything that this authority has issued and can revoke.", kind, text),
    result.element,
    h("div", { class: "card" }, list.element),
    card(
      "Revoke by prefix",
      form(
        "fields",
        () => act(() => revokePrefix(prefix.value)),
        field("The path that issued them", prefix),
        h("button", {}, "Revoke all under it"),
      ),
    ),
  ];
}

/** @typedef {(work: () => Promise<string | null>) => void} Act Runs a change, which says what it did. */

/** @type {(lease: Lease, depth: number, act: Act) => HTMLTableRowElement} */
function line(lease, depth, act) {
  const { kind, subject, tenant, profile, area, policies, children = 0 } = lease;
  /** @type {(label: string, work: (lease: Lease) => Promise<string | null>) => Child} */
  const button = (label, work) => h("button", { click: () => act(() => work(lease)) }, label);
  const toggle = h(
    "button",
    { class: "link", "aria-expanded": "false" },
    `${number(children)} below`,
  );
  const holder = h(
    "div",
    { class: "holder" },
    h("strong", {}, subject ?? kind),
    children > 0 && toggle,
    h("small", { class: "id", title: lease.id }, lease.id),
  );
  holder.style.setProperty("--depth", String(Math.min(depth, 8)));
  holder.classList.toggle("nested", depth > 0);
  const element = row(COLUMNS, [
    holder,
    [kind !== "session" && kind, tenant, profile, area, policies?.join(", ")]
      .filter(Boolean)
      .join(" · "),
    relative(lease.issued_at),
    relative(lease.expires_at),
    [
      lease.renewable && button("Renew", renew),
      kind === "session" && button("Log out everywhere", logOut),
      button("Revoke", revoke),
    ],
  ]);
  element.dataset.depth = String(depth);
  toggle.addEventListener("click", () => {
    const opening = toggle.ariaExpanded === "false";
    toggle.ariaExpanded = String(opening);
    if (opening) {
      element.after(branch(lease, depth + 1, act, ""));
      return;
    }
    const next = () => /** @type {HTMLElement | null} */ (element.nextElementSibling);
    while (Number(next()?.dataset.depth) > depth) next()?.remove();
  });
  return element;
}

/**
 * Returns a placeholder row. The row loads one page of a token's children, and is replaced by them.
 * @type {(parent: Lease, depth: number, act: Act, after: string) => HTMLElement}
 */
function branch(parent, depth, act, after) {
  const cell = h("td", { colspan: COLUMNS.length });
  const place = h("tr", { "data-depth": depth }, cell);
  const load = () =>
    fill(
      cell,
      region(async () => {
        const { leases, next } = await search({ parent: parent.id, after });
        place.replaceWith(
          ...leases.map((lease) => line(lease, depth, act)),
          ...(next ? [branch(parent, depth, act, next)] : []),
        );
        return null;
      }).element,
    );
  if (after) fill(cell, h("button", { click: load }, "Show more"));
  else load();
  return place;
}

/** @param {Lease} lease */
async function renew({ id, accessor }) {
  const answer = accessor
    ? await api.call("POST", "auth/token/renew-accessor", { accessor })
    : await api.call("POST", "sys/leases/renew", { lease_id: id });
  return `Renewed for ${duration((answer.auth ?? answer).lease_duration)}`;
}

/** @param {Lease} lease */
async function revoke({ id, kind, subject, children }) {
  const body = h(
    "p",
    {},
    h("code", {}, subject ?? id),
    " loses this access permanently.",
    children
      ? ` The ${count(children, "lease")} below it end too, with all their descendants.`
      : "",
  );
  if (!(await confirm({ title: `Revoke this ${kind}?`, body, action: "Revoke" }))) return null;
  await api.call("POST", "sys/leases/revoke", { lease_id: id });
  return `The ${kind} is revoked`;
}

/** @param {Lease} lease */
async function logOut({ subject, tenant }) {
  const body = h(
    "p",
    {},
    "Every session of ",
    h("code", {}, subject),
    " in ",
    h("code", {}, tenant),
    " ends. They can log in again.",
  );
  if (!(await confirm({ title: "Log this user out everywhere?", body, action: "Log out" })))
    return null;
  const { sessions } = await api.call("POST", api.scoped("logout", tenant), { subject });
  return `${count(sessions, "session")} ended`;
}

/** @param {string} typed */
async function revokePrefix(typed) {
  const prefix = typed.trim().replace(/^\/+|\/+$/g, "");
  const path = prefix.split("/").map(api.segment).join("/");
  // The API reports success even for a mistyped prefix, so first check that the prefix has leases.
  await api.get(`sys/leases/lookup/${path}`, { list: "true" }).catch((error) => {
    if (api.isNotFound(error)) throw new Error(`There is no lease under ${prefix}.`);
    if (!api.isForbidden(error)) throw error;
  });
  const body = h(
    "p",
    {},
    "Every lease under ",
    h("code", {}, prefix),
    " ends permanently, with all its descendants. That may include your own token.",
  );
  if (!(await confirm({ title: "Revoke by prefix?", body, action: "Revoke all", phrase: prefix })))
    return null;
  await api.call("POST", `sys/leases/revoke-prefix/${path}`);
  return `Nothing is left under ${prefix}`;
}
