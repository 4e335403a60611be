//! Checks that a config is either refused with a real line number, or is consistent.
//!
//! The input is a config file. `${SET}` is the only variable in its environment.

#![no_main]

use std::path::Path;

use bailiff::config::{Config, Problem};
use bailiff_fuzz::input::stretched;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let Ok(text) = bailiff::config::text::decode(stretched(input).into()) else { return };
    let config = match parse(&text) {
        Ok(config) => config,
        Err(Problem { line, cause }) => {
            // The parser may stumble only at the end, which is after the last line.
            let lines = 1..=text.split('\n').count() + 1;
            assert!(line.is_none_or(|line| lines.contains(&(line as usize))), "{line:?}: {cause}");
            return;
        }
    };
    config.warnings();
    // This comment makes the parser use placeholders, which must not appear in the result.
    assert_eq!(parse(&format!("# @ ${{UNSET}}\n{text}")).as_ref(), Ok(&config));

    let Config { startup, rules, issuers, .. } = &config;
    assert!(startup.listeners().next().is_some() && !rules.routes.is_empty());
    assert!(startup.has_authority() || !issuers.is_empty());
    for issuer in issuers {
        assert!(!issuer.rules.names.is_empty() && !issuer.rules.own);
        assert!(issuer.rules.audiences.as_ref().is_some_and(|audiences| !audiences.is_empty()));
    }
    for route in rules.routes.iter().filter(|route| route.public) {
        assert!(route.scopes.is_empty() && route.any_scopes.is_empty());
        assert!(route.claims.is_empty() && route.area.is_none());
    }
});

fn parse(text: &str) -> Result<Config, Problem> {
    Config::parse(text, Path::new("/etc"), &|name| (name == "SET").then(|| "é: [${SET}".into()))
}
