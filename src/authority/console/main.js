// The console's entry point. It draws the page frame, and opens the view that the URL names.

import * as api from "./api.js";
import { fill, h } from "./dom.js";
import { exact } from "./format.js";
import { access } from "./views/access.js";
import { areas } from "./views/areas.js";
import { events } from "./views/events.js";
import { explain } from "./views/explain.js";
import { keys } from "./views/keys.js";
import { newWarrant } from "./views/new-warrant.js";
import { overview } from "./views/overview.js";
import { signIn } from "./views/sign-in.js";
import { warrants } from "./views/warrants.js";
import { focus } from "./widgets.js";

/** @type {{path: string, title: string, view: (closed: AbortSignal) => Child}[]} */
const VIEWS = [
  { path: "overview", title: "Overview", view: overview },
  { path: "warrants", title: "Warrants", view: warrants },
  { path: "warrants/new", title: "New warrant", view: newWarrant },
  { path: "access", title: "Access", view: access },
  { path: "explain", title: "Explain", view: explain },
  { path: "areas", title: "Areas", view: areas },
  { path: "keys", title: "Keys", view: keys },
  { path: "events", title: "Events", view: events },
];

const nav = h("nav", { "aria-label": "Views" });
const main = h("main");
let open = new AbortController();

/** @param {string} [why] */
function showSignIn(why) {
  api.signOut();
  open.abort();
  fill(main);
  document.title = "Sign in · Bailiff";
  fill(document.body, signIn(showFrame, why));
  document.querySelector("input")?.focus();
}

/** @type {import("./views/sign-in.js").OnSignedIn} */
function showFrame(self, signOut) {
  const until = self.expire_time ? `until ${exact(self.expire_time)}` : "never expires";
  fill(
    document.body,
    h("button", { class: "skip", click: () => focus(main) }, "Skip to content"),
    h(
      "header",
      { class: "top" },
      h(
        "a",
        { class: "brand", href: "#/overview" },
        h("img", { src: "icon.svg", alt: "" }),
        "Bailiff",
      ),
      nav,
      h(
        "span",
        { class: "who", title: `${self.policies.join(", ")}; ${until}` },
        self.display_name,
        api.tenant() && ` · ${api.tenant()}`,
      ),
      h("button", { click: () => signOut().then(() => showSignIn()) }, "Sign out"),
    ),
    main,
  );
  showView();
}

function showView() {
  if (!main.isConnected) return;
  open.abort();
  open = new AbortController();
  document.querySelector("dialog")?.close();
  const { path, title, view } =
    VIEWS.find((known) => location.hash === `#/${known.path}`) ?? VIEWS[0];
  fill(
    nav,
    VIEWS.filter((tab) => !tab.path.includes("/")).map((tab) =>
      h(
        "a",
        { href: `#/${tab.path}`, "aria-current": path.startsWith(tab.path) && "page" },
        tab.title,
      ),
    ),
  );
  document.title = `${title} · Bailiff`;
  fill(main, view(open.signal));
  /** @type {HTMLElement | null} */
  const first = main.querySelector("[data-first]") ?? main.querySelector("h1");
  first?.focus();
}

addEventListener("hashchange", showView);
// Sign out on leaving, so that the browser's Back button can't bring a signed-in page back.
addEventListener("pagehide", () => showSignIn());
api.signedIn.addEventListener("ended", () => showSignIn("Your token has expired or been revoked."));
showSignIn();
