//! `bailiff demo`: a sample upstream, a gate in front of it, an authority beside that, and real
//! requests through them all.

mod sample;
mod walkthrough;

use std::fs::{self, File};
use std::process::ExitCode;

use clap::Args;
use sample::Provider;

use super::client::Client;
use super::serve::Running;
use super::{Failure, say};
use crate::state::system_time;
use crate::telemetry::Telemetry;
use crate::{authority, reload};

#[derive(Args)]
pub struct Demo {
    /// The gate's port on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
}

pub(super) async fn run(Demo { port }: Demo) -> Result<ExitCode, Failure> {
    let folder = tempfile::Builder::new().prefix("bailiff-demo-").tempdir()?;
    let file = |name| folder.path().join(name);
    let (provider, upstream) = (Provider::new()?, sample::start_upstream().await?);
    let config = include_str!("bailiff.yaml").replace("PORT", &port.to_string());
    fs::write(file("bailiff.yaml"), config.replace("UPSTREAM", &upstream.to_string()))?;
    fs::write(file("issuer.der"), provider.public_key())?;
    fs::write(file("warrants.yaml"), "warrants: []\n")?;
    let config = reload::load_config(&file("bailiff.yaml")).map_err(Failure::of_files)?;
    let root = authority::initialize(&config, 1, 1, system_time()).await?.root_token;
    let telemetry = Telemetry::start(
        File::create(file("audit.log"))?,
        std::io::stderr(),
        tracing::Level::WARN,
    )?;
    let running = Running::start(&file("bailiff.yaml"), telemetry).await?;
    let address = |wanted: &str| {
        let found = running.server.addresses.iter().find(|(name, _)| *name == wanted);
        found
            .map(|(_, address)| *address)
            .ok_or_else(|| Failure::new("the demo's listeners did not start"))
    };
    let (gate, ops, authority) = (address("proxy")?, address("ops")?, address("authority")?);
    say(&format!("A gate on http://{gate} stands in front of a sample service."));
    let (alice, bob) = (provider.token("alice")?, provider.token("bob")?);
    walkthrough::of_a_warrant(gate, &file("warrants.yaml"), &alice, &bob).await?;
    let client = Client::new(format!("http://{authority}").parse()?, None)?.with_token(&root)?;
    walkthrough::of_a_session(gate, &client).await?;

    fs::write(file("bob.jwt"), bob)?;
    let program = std::env::current_exe()?;
    let visit = format!("curl -H \"Authorization: Bearer $(cat bob.jwt)\" http://{gate}/orders");
    heading("Try it yourself, in another terminal:");
    for line in [
        format!(
            "cd {}; PATH={}:$PATH",
            quoted(folder.path()),
            quoted(program.parent().unwrap_or(&program))
        ),
        format!("export BAILIFF_ADDR=http://{authority} BAILIFF_TOKEN={root}"),
        visit.clone(),
        "bailiff warrant add bob-too --subject bob --wait".into(),
        visit,
        "bailiff explain --token - --path /orders < bob.jwt".into(),
        "bailiff events".into(),
    ] {
        say(&format!("  {line}"));
    }
    heading(&format!("Console: http://{authority}/ui/"));
    say(&format!("Token:   {root}"));
    say(&format!("Metrics: http://{ops}/metrics"));
    heading("It keeps running until you press Ctrl-C.");
    Ok(running.until_stopped().await)
}

fn heading(text: &str) {
    say("");
    say(text);
}

/// For a shell.
fn quoted(path: &std::path::Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
