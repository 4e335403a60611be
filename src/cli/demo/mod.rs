//! `bailiff demo` starts a sample service, a gate and an authority in one process, and sends real
//! requests through them. Its files are in a temporary folder that is deleted when the demo ends.

mod sample;
mod walkthrough;

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use clap::Args;
use sample::Provider;
use walkthrough::print_heading;

use super::client::Client;
use super::config_file::ConfigFile;
use super::failure::Failure;
use super::output::print_line;
use super::serve::Running;
use crate::authority;
use crate::state::system_time;
use crate::telemetry::Telemetry;

#[derive(Args)]
pub struct Demo {
    /// The gate's port on 127.0.0.1 [default: any free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
}

struct Addresses {
    gate: SocketAddr,
    ops: SocketAddr,
    authority: SocketAddr,
}

pub(super) async fn run(Demo { port }: Demo) -> Result<(), Failure> {
    let temporary = tempfile::Builder::new().prefix("bailiff-demo-").tempdir()?;
    let folder = temporary.path();
    let provider = Provider::new()?;
    let upstream = sample::start_upstream().await?;
    let config_file = write_files(folder, port, upstream, &provider)?;

    let config = config_file.load_config_only()?;
    let root_token = authority::initialize(&config, 1, 1, system_time()).await?.root_token;
    let audit_log = File::create(folder.join("audit.log"))?;
    let telemetry = Telemetry::start(audit_log, io::stderr(), tracing::Level::WARN)?;
    let running = Running::start(&config_file, telemetry).await?;
    let addresses = Addresses::of(&running)
        .ok_or_else(|| Failure::new("the demo's listeners did not start"))?;
    let gate = addresses.gate;
    print_line(&format!("A gate on http://{gate} stands in front of a sample service."));

    let alice = provider.token("alice")?;
    let bob = provider.token("bob")?;
    walkthrough::show_warrant(gate, &folder.join("warrants.yaml"), &alice, &bob).await?;
    let authority_url = format!("http://{}", addresses.authority).parse()?;
    let client = Client::new(authority_url, None)?.with_token(&root_token)?;
    walkthrough::show_session(gate, &client).await?;

    fs::write(folder.join("bob.jwt"), bob)?;
    print_next_steps(folder, &addresses, &root_token)?;
    running.until_stopped().await;
    Ok(())
}

impl Addresses {
    fn of(running: &Running) -> Option<Self> {
        Some(Self {
            gate: running.address_of("proxy")?,
            ops: running.address_of("ops")?,
            authority: running.address_of("authority")?,
        })
    }
}

/// Writes the config, and the files that the config names.
fn write_files(
    folder: &Path,
    port: u16,
    upstream: SocketAddr,
    provider: &Provider,
) -> io::Result<ConfigFile> {
    let text = include_str!("bailiff.yaml")
        .replace("PORT", &port.to_string())
        .replace("UPSTREAM", &upstream.to_string());
    let config = folder.join("bailiff.yaml");
    fs::write(&config, text)?;
    fs::write(folder.join("issuer.der"), provider.public_key())?;
    fs::write(folder.join("warrants.yaml"), "warrants: []\n")?;
    Ok(ConfigFile { config })
}

fn print_next_steps(folder: &Path, addresses: &Addresses, root_token: &str) -> io::Result<()> {
    let Addresses { gate, ops, authority } = addresses;
    let program = std::env::current_exe()?;
    let program_folder = program.parent().unwrap_or(&program);
    let curl = format!("curl -H \"Authorization: Bearer $(cat bob.jwt)\" http://{gate}/orders");
    print_heading("Try it yourself, in another terminal:");
    for command in [
        &format!("cd {}; PATH={}:$PATH", shell_quote(folder), shell_quote(program_folder)),
        &format!("export BAILIFF_ADDR=http://{authority} BAILIFF_TOKEN={root_token}"),
        &curl,
        "bailiff warrant add bob-too --subject bob --wait",
        &curl,
        "bailiff explain --token - --path /orders < bob.jwt",
        "bailiff events",
    ] {
        print_line(&format!("  {command}"));
    }
    print_heading(&format!("Console: http://{authority}/ui/"));
    print_line(&format!("Token:   {root_token}"));
    print_line(&format!("Metrics: http://{ops}/metrics"));
    print_heading("It keeps running until you press Ctrl-C.");
    Ok(())
}

fn shell_quote(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
