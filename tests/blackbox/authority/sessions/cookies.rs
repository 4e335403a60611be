//! Tests sessions whose tokens travel in cookies.

use cookie::{Cookie, SameSite};

use crate::support::*;

const FORBIDDEN: &str = "403 permission_denied";

/// Returns the cookies `tok` and `rtok` that the reply sets.
fn cookies(reply: &Reply) -> [Cookie<'static>; 2] {
    let lines = reply.headers.get_all("set-cookie").into_iter();
    let set: Vec<_> =
        lines.map(|line| Cookie::parse(line.to_str().unwrap().to_owned()).unwrap()).collect();
    assert_eq!(set.iter().map(Cookie::name).collect::<Vec<_>>(), ["tok", "rtok"], "{reply:?}");
    set.try_into().unwrap()
}

fn with_cookie(authority: &Authority, path: &str, refresh: &str) -> RequestBuilder {
    let request =
        authority.api("POST", path).header("cookie", &format!("theme=dark; rtok={refresh}"));
    request.json(json!({"tokenTransport": "cookie"}))
}

#[tokio::test]
async fn tokens_travel_only_in_cookies_that_no_script_can_read() {
    let authority =
        Authority::init(Fixture::new().await.authority("").with("tokens: {cookie: tok}")).await;
    let login = authority
        .as_root("POST", "/tokens")
        .json(json!({"sub": "alice", "tokenTransport": "cookie"}))
        .await;
    let refresh = with_cookie(&authority, "/authn/refresh", cookies(&login)[1].value()).await;
    assert_eq!((login.status, refresh.status), (201, 200));
    for reply in [&login, &refresh] {
        assert_eq!(reply.json()["tokenTransport"], "cookie");
        for (cookie, (path, ttl_seconds)) in
            cookies(reply).iter().zip([("/", 180), ("/authn", 2700)])
        {
            assert_not_contains(&reply.text(), cookie.value());
            assert_eq!((cookie.http_only(), cookie.secure()), (Some(true), Some(true)));
            assert_eq!(
                (cookie.same_site(), cookie.path(), cookie.domain()),
                (Some(SameSite::Strict), Some(path), None)
            );
            assert!(
                (ttl_seconds - 20..=ttl_seconds)
                    .contains(&cookie.max_age().unwrap().whole_seconds())
            );
        }
    }
    let [access, next] = cookies(&refresh);
    let expires: jiff::Timestamp = text(&refresh.json()["accessTokenExpiration"]).parse().unwrap();
    assert_eq!(claims_of(access.value())["exp"], expires.as_second());
    let page = || authority.get("/").header("cookie", &access.stripped().to_string());
    assert_eq!(page().outcome().await, OK);

    let into_body =
        authority.api("POST", "/authn/refresh").header("cookie", &next.stripped().to_string());
    assert_eq!(
        into_body.json(json!({"tokenTransport": "body"})).outcome().await,
        "401 token_missing"
    );

    let logout = with_cookie(&authority, "/authn/logout", next.value()).await;
    assert_eq!(logout.status, 204);
    for cookie in cookies(&logout) {
        assert_eq!((cookie.value(), cookie.max_age().unwrap().whole_seconds()), ("", 0));
    }
    assert_eq!(page().outcome().await, REVOKED);
}

#[tokio::test]
async fn the_attributes_can_be_configured_and_the_refresh_cookie_keeps_to_its_host() {
    let authority = Authority::start(
        "cookies: {refresh_path: /auth/authn, domain: app.example, same_site: lax}",
    )
    .await;
    let issue = |claims| {
        authority
            .as_root("POST", "/tokens")
            .json(json!({"sub": "alice", "tokenTransport": "cookie", "claims": claims}))
    };
    let [access, refresh] = cookies(&issue(json!({})).await);
    assert_eq!((access.domain(), access.same_site()), (Some("app.example"), Some(SameSite::Lax)));
    assert_eq!((refresh.domain(), refresh.path()), (None, Some("/auth/authn")));

    let refusal = issue(json!({"roles": "x".repeat(4000)})).await;
    assert_eq!(refusal.outcome(), BAD_REQUEST);
    assert_contains(&refusal.text(), "too large for a cookie");
    assert_eq!(authority.events(json!({"event": "session_issued"})).await.len(), 1);
}

#[tokio::test]
async fn another_site_cannot_use_the_cookies() {
    let authority = Authority::start("cookies: {origins: ['https://shop.example']}").await;
    let mut refresh = session(&authority, "alice").await.refresh;
    let elsewhere = [
        ("origin", "https://other.example"),
        ("origin", "https://app.example.other.example"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ];
    for path in ["/authn/refresh", "/authn/logout", "/authn/logout-all"] {
        for (name, value) in elsewhere {
            let reply = with_cookie(&authority, path, &refresh).header(name, value).await;
            assert_eq!(reply.outcome(), FORBIDDEN, "{path} {value}");
            assert_eq!(reply.header("access-control-allow-origin"), None);
        }
    }
    assert_eq!(
        authority
            .api("GET", "/authn/refresh")
            .header("cookie", &format!("rtok={refresh}"))
            .outcome()
            .await,
        "405 method_not_allowed"
    );

    for (name, value) in [
        ("origin", "https://app.example"),
        ("origin", AUTHORITY),
        ("sec-fetch-site", "same-origin"),
    ] {
        let reply = with_cookie(&authority, "/authn/refresh", &refresh).header(name, value).await;
        refresh = cookies(&reply)[1].value().into();
    }
    let listed = |request: RequestBuilder| {
        request.header("origin", "https://shop.example").header("sec-fetch-site", "cross-site")
    };
    for request in [
        authority.api("OPTIONS", "/authn/refresh"),
        with_cookie(&authority, "/authn/refresh", &refresh),
    ] {
        let reply = listed(request).await;
        reply.success();
        assert_eq!(reply.header("access-control-allow-origin"), Some("https://shop.example"));
        assert_eq!(reply.header("access-control-allow-credentials"), Some("true"));
    }
}

#[tokio::test]
async fn another_site_cannot_set_or_clear_the_cookies_with_a_token_of_its_own() {
    let authority = Authority::start("").await;
    let own = session(&authority, "mallory").await.refresh;
    let post = |path| {
        let request = authority.api("POST", path).header("origin", "https://other.example");
        request.form(&[("refreshToken", &own), ("tokenTransport", "cookie")])
    };
    for (path, outcome) in
        [("/tokens", FORBIDDEN), ("/authn/refresh", "401 token_missing"), ("/authn/logout", "204")]
    {
        let reply = post(path).await;
        assert_eq!((&*reply.outcome(), reply.header("set-cookie")), (outcome, None));
    }
}

#[tokio::test]
async fn stray_cookies_do_not_keep_a_user_from_logging_out() {
    let authority = Authority::start("").await;
    for path in ["/authn/logout", "/authn/logout-all"] {
        let pair = session(&authority, "alice").await;
        let cookies = format!("tok=one; tok={}; rtok=stale; rtok={}", pair.access, pair.refresh);
        assert_eq!(authority.api("POST", path).header("cookie", &cookies).await.status, 204);
        assert_ended(&authority, &pair).await;
        let only_strays = authority.api("POST", path).header("cookie", "tok=one; tok=two");
        assert_eq!(only_strays.await.status, 401);
    }
}

#[tokio::test]
async fn a_session_changes_area_by_its_cookie() {
    let areas = "entry_area: home, areas: {home: {to: [billing]}, billing: {}, vault: {}}";
    let authority = Authority::start(areas).await;
    let pair = session(&authority, "alice").await;
    let enter = |area: &str| {
        let request = authority.api("POST", "/authn/area").json(json!({"area": area}));
        request.header("cookie", &format!("tok={}", pair.access))
    };
    assert_eq!(enter("billing").header("sec-fetch-site", "cross-site").outcome().await, FORBIDDEN);
    assert_eq!(enter("vault").outcome().await, "400 invalid_target");

    let reply = enter("billing").await;
    assert_eq!(reply.success()["area"], "billing");
    let cookie = Cookie::parse(reply.header("set-cookie").unwrap()).unwrap();
    assert_eq!((cookie.name(), cookie.http_only()), ("tok", Some(true)));
    assert_eq!(claims_of(cookie.value())["area"], "billing");
    assert_not_contains(&reply.text(), cookie.value());
    assert_eq!(enter("billing").outcome().await, SESSION_ENDED);
}
