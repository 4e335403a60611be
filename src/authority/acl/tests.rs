//! Tests of how policies are parsed, and of what they allow.

use super::parse::check_is_simple;
use super::*;
use crate::policy::excerpt;

fn acl(rules: &[(&str, &str)]) -> Acl {
    let block = |(pattern, name): &(&str, &str)| {
        format!("path \"{pattern}\" {{ capabilities = [\"{name}\"] }}\n")
    };
    Acl::Rules(Rules::parse(&rules.iter().map(block).collect::<String>()).unwrap())
}

#[test]
fn the_more_specific_pattern_wins() {
    // The winner, the loser, and a path that both match.
    let cases = [
        ("a/b", "a/*", "a/b"),
        ("a/b*", "a/+", "a/bc"),
        ("a/+/c", "a/*", "a/b/c"),
        ("a/+/c/d", "a/+/+/d", "a/b/c/d"),
        ("a/+/cd*", "a/+/c*", "a/b/cde"),
        ("+/b/+", "+/+/c", "a/b/c"),
    ];
    for (winner, loser, path) in cases {
        assert_eq!(acl(&[(winner, "read"), (loser, "deny")]).names(path), ["read"], "{winner}");
        assert_eq!(acl(&[(winner, "deny"), (loser, "read")]).names(path), ["deny"], "{winner}");
        assert_eq!(acl(&[(loser, "read")]).names(path), ["read"], "{loser}");
    }
}

#[test]
fn wildcards_match_no_more_than_they_say() {
    for (pattern, path) in
        [("a/+", "a/b/c"), ("a/*", "a"), ("a/*/c", "a/b/c"), ("a+", "ab"), ("a", "a/b")]
    {
        assert!(!acl(&[(pattern, "read")]).allows(path, Capability::Read), "{pattern} {path}");
    }
    assert!(acl(&[("a", "list")]).allows("a/", Capability::List));
    assert!(acl(&[("a", "sudo")]).allows("a/", Capability::Sudo));
}

#[test]
fn identical_patterns_add_up_unless_one_denies() {
    assert_eq!(acl(&[("a", "update"), ("a", "create")]).names("a"), ["create", "update"]);
    assert_eq!(acl(&[("a", "update"), ("a", "deny")]).names("a"), ["deny"]);
}

#[test]
fn every_form_of_a_policy_reads_alike() {
    let forms = [
        "# why\npath \"/a/*\" {\n  capabilities = [\"read\", \"list\",] /* \" */\n}",
        "path \"a/*\" { policy = \"read\" }",
        r#"{"path": {"a/*": {"capabilities": ["list", "read"]}}}"#,
        r#"{"path": [{"a/*": [{"capabilities": ["list", "read"]}]}]}"#,
    ];
    for form in forms {
        assert_eq!(
            Acl::Rules(Rules::parse(form).unwrap()).names("a/b"),
            ["list", "read"],
            "{form}"
        );
    }
}

#[test]
fn no_deny_is_lost_to_a_later_rule() {
    for later in ["path {}", "path = {}", "path {\n b { policy = \"read\" }\n}"] {
        let text = format!("path \"a\" {{ policy = \"deny\" }}\n{later}");
        assert!(Rules::parse(&text).unwrap().0["a"].has(Capability::Deny), "{later}");
    }
    let twice = r#"{"path": {"a": {"policy": "deny"}}, "path": {"*": {"policy": "read"}}}"#;
    assert_eq!(Rules::parse(twice).unwrap_err(), "the policy names a member twice");
}

#[test]
fn what_is_not_understood_is_an_error() {
    let deep = format!("a = {}", "[".repeat(100_000));
    let negated = format!("a = {}true", "!".repeat(100_000));
    let far_right = format!("{}=", " ".repeat(100_000));
    let constrained = "path \"a\" { allowed_parameters = {} }";
    for text in [
        "path \"a\" { capabilities = [\"reed\"] }",
        "path \"+*\" {}",
        "pth \"a\" {}",
        "path \"a",
        constrained,
        &deep,
        &negated,
        &far_right,
    ] {
        assert!(Rules::parse(text).is_err(), "{}", excerpt(text, 50));
    }
}

#[test]
fn a_literal_next_to_a_wildcard_must_match() {
    for (pattern, path) in [("a/*", "b/c"), ("+/b", "a/c"), ("a/+/c", "b/b/c")] {
        assert_eq!(acl(&[(pattern, "read")]).names(path), ["deny"], "{pattern} {path}");
    }
}

#[test]
fn policies_add_up_and_a_deny_in_either_holds() {
    let rules = |level| Rules::parse(&format!("path \"a\" {{ capabilities = [\"{level}\"] }}"));
    for (first, second, expected) in [
        ("read", "list", &["list", "read"][..]),
        ("read", "read", &["read"]),
        ("read", "deny", &["deny"]),
        ("deny", "read", &["deny"]),
    ] {
        let mut merged = rules(first).unwrap();
        merged.merge(rules(second).unwrap());
        assert_eq!(Acl::Rules(merged).names("a"), expected, "{first} {second}");
    }
}

#[test]
fn a_block_grants_what_it_names_and_no_more() {
    for (body, expected) in [
        (r#"policy = "deny""#, "deny"),
        (r#"policy = "write""#, "create delete list read update"),
        (r#"policy = "sudo""#, "create delete list read sudo update"),
        (r#"capabilities = ["read", "READ"]"#, "read"),
        (r#"capabilities = ["deny", "read", "deny"]"#, "deny"),
        (r#"comment = "read""#, "deny"),
        (r#"capabilities = "read""#, "path \"a\": `capabilities` is a list"),
    ] {
        let rules = Rules::parse(&format!("path \"a\" {{ {body} }}"));
        let granted = rules.map(|rules| Acl::Rules(rules).names("a").join(" "));
        assert_eq!(granted.unwrap_or_else(|cause| cause), expected, "{body}");
    }
}

#[test]
fn only_the_names_of_users_login_roles_and_policies_ignore_case() {
    for (path, folded) in [
        ("auth/Corp/users/Al/Password", "auth/Corp/users/al/Password"),
        ("auth/corp/login/Al", "auth/corp/login/al"),
        ("auth/+/role/App", "auth/+/role/app"),
        ("auth/corp/+/Al", "auth/corp/+/al"),
        ("sys/policies/acl/Ops", "sys/policies/acl/ops"),
        ("sys/policy/Ops", "sys/policy/ops"),
    ] {
        assert_eq!(fold_name(path), folded);
    }
    for path in ["auth/token/+/App", "auth/+/+/App", "auth/corp/users", "cubbyhole/a/b/Note"] {
        assert_eq!(fold_name(path), path);
    }
}

#[test]
fn only_blocks_lists_and_plain_strings_reach_the_parser() {
    let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
    let bare = |count| "a ".repeat(count);
    let quoted = |count| "\"a\" ".repeat(count);
    for text in ["// !\na = 1", "/* ! */", &nested(8).repeat(2), &bare(8), &quoted(8)] {
        assert_eq!(check_is_simple(text), Ok(()), "{text}");
    }
    let expressions = ["a / b", "a == b", "!a", "(a)", "<<EOT", "]"];
    let strings = [r#""${a}""#, r#""%{a}""#, r#""\t""#, "\"\n\""];
    let too_deep = [nested(9), bare(9), quoted(9)];
    for text in expressions.into_iter().chain(strings).chain(too_deep.iter().map(|t| &**t)) {
        let cause = Rules::parse(&format!("# one\n# two\n{text}\n\n\n")).unwrap_err();
        assert!(cause.starts_with("line 3 of the policy"), "{text}: {cause}");
    }
}

#[test]
fn a_wildcard_about_lists_needs_no_final_slash() {
    assert!(acl(&[("a/+/c", "list")]).allows("a/b/c/", Capability::List));
    assert!(!acl(&[("a/*", "list"), ("a/+/c", "deny")]).allows("a/b/c/", Capability::List));
    assert!(acl(&[("a/*", "list"), ("a/+/c", "read")]).allows("a/b/c/", Capability::List));
}
