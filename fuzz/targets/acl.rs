//! Checks that ACL policies survive storing and merging, and that a `deny` is never lost.
//!
//! The input is a path, a line of `===`, a policy in HCL or JSON, `===`, and a second policy.

#![no_main]

use bailiff::authority::acl::{Acl, Capability, Rules, fold_name};
use bailiff_fuzz::input::{sections, stretched};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let input = stretched(input);
    let [path, first, second] = sections(&input);
    let Ok(mut rules) = Rules::parse(first) else { return };
    let stored = serde_json::to_string(&rules).unwrap();
    assert_eq!(serde_json::from_str::<Rules>(&stored).unwrap(), rules);

    // Two policies in one text must give the merged rules, because a lost rule might be a `deny`.
    if let Ok(more) = Rules::parse(second) {
        rules.merge(more);
        if let Some(Ok(together)) = joined(first, second).as_deref().map(Rules::parse) {
            assert_eq!(together, rules);
        }
    }

    let acl = Acl::Rules(rules.clone());
    let folded = fold_name(path);
    assert_eq!(acl.allows(&folded, Capability::Read), acl.names(path).contains(&"read"));

    // Nothing is more specific than the path itself.
    let deny = json!({"path": {path: {"capabilities": ["deny"]}}});
    if let Ok(deny) = Rules::parse(&deny.to_string())
        && !path.starts_with('/')
        && !path.contains(['+', '*'])
    {
        rules.merge(deny);
        assert_eq!(Acl::Rules(rules).names(path), ["deny"]);
    }
});

/// Writes two policies as one text, or returns `None` unless both are in the same language.
fn joined(first: &str, second: &str) -> Option<String> {
    match [first, second].map(|text| text.trim_start().starts_with('{')) {
        [false, false] => Some(format!("{first}\n{second}")),
        [true, true] => Some(format!(
            "{},{}",
            first.trim().strip_suffix('}')?,
            second.trim().strip_prefix('{')?
        )),
        _ => None,
    }
}
