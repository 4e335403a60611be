// The sign-in page takes a token, or a user name and a password.

import * as api from "../api.js";
import { fill, h } from "../dom.js";
import { field, form, input, notice, outcome } from "../widgets.js";

/** @typedef {(self: Self, signOut: () => Promise<unknown>) => void} OnSignedIn */

/**
 * @param {OnSignedIn} onSignedIn
 * @param {string} [why]
 */
export function signIn(onSignedIn, why) {
  const token = input({ type: "password", required: true });
  const user = input({ required: true, autocomplete: "username" });
  const password = input({ type: "password", required: true, autocomplete: "current-password" });
  const tenant = input();
  const fields = h("div", { class: "stack" });
  const result = outcome();
  const other = h("button", {
    type: "button",
    class: "link",
    click: () => show(token.isConnected),
  });

  /** @param {boolean} byPassword */
  function show(byPassword) {
    fill(
      fields,
      byPassword
        ? [field("User name", user), field("Password", password)]
        : field("Token", token, "Kept in memory only, so a reload signs you out."),
    );
    fill(other, byPassword ? "Use a token" : "Use a password");
    (byPassword ? user : token).focus();
  }

  async function logIn() {
    const path = `auth/userpass/login/${api.segment(user.value.trim())}`;
    return (await api.call("POST", path, { password: password.value })).auth.client_token;
  }

  const submit = () =>
    result.run(async (progress) => {
      progress("Signing in…");
      const pasted = token.isConnected;
      try {
        const self = await api.signIn(
          pasted ? token.value.trim() : await logIn(),
          tenant.value.trim(),
        );
        token.value = "";
        password.value = "";
        // Signing out revokes a token that the console got by a login. A pasted token stays valid,
        // because its owner may use it elsewhere.
        onSignedIn(self, async () => {
          if (!pasted) await api.call("POST", "auth/token/revoke-self").catch(() => {});
        });
      } catch (error) {
        if (!api.isForbidden(error)) throw error;
        return notice(
          "bad",
          "Not accepted",
          h("p", {}, "The token is unknown, expired or revoked, or lacks the default policy."),
        );
      }
    });

  show(false);
  return h(
    "main",
    { class: "sign-in" },
    h("h1", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "Bailiff"),
    form(
      "card stack",
      submit,
      why && notice("warn", why),
      fields,
      h("details", {}, h("summary", {}, "I administer one tenant"), field("Tenant", tenant)),
      h("button", { class: "primary" }, "Sign in"),
      result.element,
      other,
    ),
  );
}
