//! Tests `--help` and the shell completions.

use crate::support::*;

#[tokio::test]
async fn every_help_has_an_example() {
    let authority = Authority::start("").await;
    let mut waiting = vec![String::new()];
    let mut seen = Vec::new();
    while let Some(command) = waiting.pop() {
        let help = authority.cli_stdout(&format!("{command} --help")).await;
        let (_, examples) =
            help.split_once("\nExample").unwrap_or_else(|| panic!("none in:\n{help}"));
        assert_contains(examples, command.rsplit(' ').next().unwrap());
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next());
        waiting
            .extend(names.filter(|name| *name != "help").map(|name| format!("{command} {name}")));
        seen.push(command);
    }
    for deep in [" operator generate-root decode", " agent session", " token login approle"] {
        assert!(seen.contains(&deep.into()), "{seen:?}");
    }
}

#[tokio::test]
async fn completions_complete() {
    let authority = Authority::start("").await;
    for shell in ["zsh", "fish"] {
        assert_contains(
            &authority.cli_stdout(&format!("completions {shell}")).await,
            "issued-before",
        );
    }
    let script = authority.cli_stdout("completions bash").await
        + "COMP_WORDS=(bailiff warrant add --issued-b); COMP_CWORD=3\n\
           _bailiff bailiff --issued-b add; echo ${COMPREPLY[@]}";
    let completed = run(&mut std::process::Command::new("/bin/bash"), &script).await;
    assert_eq!(completed.success(), "--issued-before\n");
}
