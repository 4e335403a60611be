// Describes a warrant in a plain sentence. Each key of `match` has one entry in `CLAUSES`.

import { h } from "./dom.js";
import { count, exact, joined } from "./format.js";

/** How deeply the authority nests the `act` claim. */
const MAX_ACTORS = 8;
const VERBS = { revoke: "Revokes", deny: "Refuses", log: "Counts, but lets through," };

/** @type {(value: any) => any[]} */
const list = (value) => [value].flat();
/** @type {(value: unknown) => Child} */
const anyOf = (value) =>
  joined(
    list(value).map((one) => h("code", {}, String(one))),
    " or ",
  );
/** @type {(value: any) => string} */
const times = (value) => list(value).map(exact).join(" or ");

/** @type {Record<string, (value: any, match: Match) => Child>} */
const CLAUSES = {
  subject: (value) => ["belongs to ", anyOf(value)],
  tenant: (value) => ["is in the tenant ", anyOf(value)],
  email: (value) => ["has the email address ", anyOf(value)],
  email_domain: (value) => ["has an email address at ", anyOf(value)],
  issuer: (value) => ["comes from ", anyOf(value)],
  token_id: (value) => ["has the id ", anyOf(value)],
  session: (value) => ["is part of the session ", anyOf(value)],
  scope: (value) => ["has the scope ", anyOf(value)],
  claims: (claims) =>
    joined(
      Object.entries(claims).map(([name, value]) => [
        "has ",
        anyOf(name),
        " set to ",
        anyOf(value),
      ]),
      " and ",
    ),
  without_claim: (value) => ["lacks the claim ", anyOf(value)],
  issued_before: (value) => `was issued before ${times(value)}`,
  issued_after: (value) => `was issued after ${times(value)}`,
  ip: (value) => ["is used from ", anyOf(value)],
  method: (value) => ["is used to ", anyOf(value)],
  path: (value) => ["is used on ", anyOf(value)],
  outside_hours: ({ days, from, to, timezone }) => [
    "is used outside ",
    [from && `${from}–${to}`, days && list(days).join(", ")].filter(Boolean).join(" on "),
    ` (${timezone})`,
  ],
  status: (value, { threshold }) => [
    "gets the status ",
    anyOf(value),
    threshold && ` ${count(Number(threshold.count), "time")} within ${threshold.within}`,
  ],
  all: (parts) => joined(list(parts).map(clauses), " and "),
  any: (parts) =>
    isUserOrActor(list(parts))
      ? ["either (", clauses(parts[0]), ") or (has that user as an actor)"]
      : ["either (", joined(list(parts).map(clauses), ") or ("), ")"],
  not: (inner) => ["is not one that (", clauses(inner), ")"],
  everything: () => "is used at all",
};

/**
 * Recognizes the `any` of a lock or a logout: a user, and then the same user at each depth of the
 * `act` claim. In full, that would be nine clauses which hide the user's name.
 * @param {Match[]} parts
 */
function isUserOrActor([user, ...actors]) {
  if (typeof user?.subject !== "string" || actors.length !== MAX_ACTORS) return false;
  return actors.every((actor, at) => {
    const act = "/act".repeat(at + 1);
    return actor?.claims?.[`${act}/sub`] === user.subject;
  });
}

/** @type {(match: Match) => Child} */
function clauses(match) {
  const known = Object.keys(CLAUSES).filter((key) => key in match);
  const unknown = Object.keys(match).filter((key) => !known.includes(key) && key !== "threshold");
  const all = known.map((key) => CLAUSES[key](match[key], match));
  return joined([...all, ...unknown.map((key) => ["meets ", anyOf(key)])], " and ");
}

/** @param {Pick<Warrant, "action" | "match" | "tenant">} warrant */
export function sentence({ action, match, tenant }) {
  return [
    `${VERBS[action]} every token `,
    tenant && ["of ", anyOf(tenant), " "],
    "that ",
    clauses(match),
    ".",
  ];
}

/**
 * Tells whether a match is broad: whether it can catch people whom it does not name.
 * @type {(match: Match) => boolean}
 */
export function isBroad(match) {
  if (["subject", "email", "token_id", "session"].some((key) => key in match)) return false;
  // One narrow part makes an `all` narrow. An `any` is narrow only if every part is narrow.
  if (!list(match.all ?? []).every(isBroad)) return false;
  return !match.any || list(match.any).some(isBroad);
}

/** @param {Preview} preview */
export function catches({ sessions, tokens }) {
  const both = (/** @type {keyof Count} */ key) =>
    count(sessions[key], "live session") +
    (tokens[key] ? ` and ${count(tokens[key], "service token")}` : "");
  if (sessions.possible + tokens.possible === 0) return `Catches ${both("caught")} now.`;
  const sure = sessions.caught + tokens.caught > 0 ? `Catches ${both("caught")} now. ` : "";
  return `${sure}Could catch ${both("possible")}, depending on their requests.`;
}
