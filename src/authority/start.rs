//! Opens the authority's store and unseals its keyring, for `serve` and for the operator's
//! commands.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::context::{Effects, TxContext, TxMode};
use super::crypto::key_settings;
use super::crypto::keyring::{Keyring, random_text};
use super::fleet::{self, broadcaster, reports};
use super::token::root::{self, InitOutput};
use super::{Authority, Error, Result, lineage, maintenance};
use crate::api_types::feed::Resolution;
use crate::config::authority::{AuthorityRules, AuthorityStartup};
use crate::config::{Config, Startup};
use crate::feed::AuthorityClient;
use crate::files;
use crate::policy::time::Time;
use crate::state::State;
use crate::store::{Location, Postgres, Store, sync_folder_of};

const MIN_SEAL_BYTES: usize = 32;
const MAX_SEAL_FILE_BYTES: u64 = 1 << 20;
/// The number of characters in a seal key that the authority makes for itself.
const NEW_SEAL_KEY_LENGTH: usize = 48;

impl Authority {
    /// Starts the authority, if the config has one. Returns once everything in the store is in
    /// force in this process. `embedded` is the store in `state_dir`.
    pub async fn start(
        config: &Config,
        embedded: &Store,
        state: Arc<State>,
    ) -> Result<Option<Arc<Self>>> {
        let Some((startup, rules)) = authority_section(config) else { return Ok(None) };
        let store = match location(&config.startup)? {
            Location::Embedded(_) => embedded.clone(),
            shared => Store::open(shared).await?,
        };
        let authority = Arc::new(Self {
            keyring: unseal(&store, startup, &config.startup.state_dir).await?,
            startup: startup.clone(),
            startup_rules: rules.clone(),
            store,
            state,
            broadcaster: broadcaster::FeedBroadcaster::default(),
            reports: reports::ReportBatcher::default(),
            passwords: Default::default(),
            providers: Default::default(),
            ending_turn: Default::default(),
        });
        tokio::spawn(broadcaster::run(authority.clone()));
        let startup = startup.clone();
        authority
            .run(TxMode::Writing, None, move |ctx| key_settings::impose(ctx, &startup))
            .await?;
        lineage::record_earlier_leases(&authority).await?;
        authority.state.feed.caught_up().await;
        tokio::spawn(reports::run(authority.clone()));
        tokio::spawn(lineage::keep_recording(authority.clone()));
        tokio::spawn(maintenance::run(authority.clone()));
        Ok(Some(authority))
    }

    /// Returns the client by which a gate in the same process calls this authority.
    pub fn local_client(self: &Arc<Self>) -> Arc<dyn AuthorityClient> {
        Arc::new(fleet::LocalClient(self.clone()))
    }

    /// Checks the files that the `authority` section names, for `validate`. Changes nothing.
    pub fn check_files(config: &Config) -> Result<()> {
        let is_shared = matches!(location(&config.startup)?, Location::Postgres(_));
        // For the embedded store, a missing seal key is made at startup.
        if let Some(startup) = &config.startup.authority
            && let Some(path) = &startup.seal_key_file
            && (is_shared || path.exists())
        {
            read_seal_key(path)?;
        }
        Ok(())
    }
}

/// Makes the first root token and the key shares. This works once for each store.
pub async fn initialize(
    config: &Config,
    shares: usize,
    threshold: usize,
    now: Time,
) -> Result<InitOutput> {
    let (startup, rules) =
        authority_section(config).ok_or_else(|| Error::invalid("the config has no `authority`"))?;
    let store = Store::open(location(&config.startup)?).await?;
    let keyring = unseal(&store, startup, &config.startup.state_dir).await?;
    let rules = rules.clone();
    let output = store
        .write(move |tx| {
            let mut effects = Effects::default();
            let mut ctx = TxContext::new(tx, now, &rules, &keyring, &mut effects);
            root::initialize(&mut ctx, shares, threshold)
        })
        .await;
    store.close().await;
    output
}

/// Returns what the authority would tell a gate about an opaque token, for `explain`. Changes
/// nothing.
pub async fn inspect_token(config: &Config, token: String, now: Time) -> Result<Resolution> {
    let Some(store) = Store::inspect(location(&config.startup)?).await? else {
        return Ok(Resolution::Unknown);
    };
    let Some((startup, rules)) = authority_section(config) else { return Ok(Resolution::Unknown) };
    let key = read_seal_key(&seal_key_path(startup, &config.startup.state_dir))?;
    let issuer = startup.issuer.clone();
    let rules = rules.clone();
    store
        .read(move |tx| {
            let keyring = Keyring::unseal(tx, &key)?;
            let mut effects = Effects::default();
            let mut ctx = TxContext::new(tx, now, &rules, &keyring, &mut effects);
            fleet::inspect_token(&mut ctx, &issuer, &token)
        })
        .await
}

/// Returns where the authority's store is: in `state_dir`, or in PostgreSQL.
pub fn location(startup: &Startup) -> Result<Location> {
    let Some(shared) = startup.authority.as_ref().and_then(|authority| authority.store.as_ref())
    else {
        return Ok(Location::Embedded(startup.state_dir.clone()));
    };
    Ok(Location::Postgres(Arc::new(Postgres::new(shared, &startup.state_dir)?)))
}

fn authority_section(config: &Config) -> Option<(&AuthorityStartup, &Arc<AuthorityRules>)> {
    config.startup.authority.as_ref().zip(config.rules.authority.as_ref())
}

/// Reads the seal key and unseals the keyring. This runs in a write transaction, so that two
/// processes that start together make only one key.
async fn unseal(store: &Store, startup: &AuthorityStartup, state_dir: &Path) -> Result<Keyring> {
    let path = seal_key_path(startup, state_dir);
    let embedded = startup.store.is_none();
    store
        .write(move |tx| {
            // A new key for an existing store would only hide that the real key is lost.
            if embedded && !path.exists() && !Keyring::exists_in(tx)? {
                let key = random_text(NEW_SEAL_KEY_LENGTH)?;
                write_seal_key(&path, &key).map_err(|error| {
                    Error::broken(format!("cannot write {}: {error}", path.display()))
                })?;
            }
            Keyring::unseal(tx, &read_seal_key(&path)?)
        })
        .await
}

fn seal_key_path(startup: &AuthorityStartup, state_dir: &Path) -> PathBuf {
    startup.seal_key_file.clone().unwrap_or_else(|| state_dir.join("seal.key"))
}

fn write_seal_key(path: &Path, key: &str) -> std::io::Result<()> {
    let mut file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{key}")?;
    file.sync_all()?;
    sync_folder_of(path)
}

/// A key that is text is read without the white space around it, so that a copy with another line
/// ending still works.
fn read_seal_key(path: &Path) -> Result<Vec<u8>> {
    let bytes = files::read(path, MAX_SEAL_FILE_BYTES)
        .map_err(|problem| Error::broken(format!("the seal key {}", problem.in_file(path))))?;
    let is_text = bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let key = if is_text { bytes.trim_ascii().to_vec() } else { bytes };
    if key.len() < MIN_SEAL_BYTES {
        return Err(Error::broken(format!(
            "the seal key {} needs at least {MIN_SEAL_BYTES} bytes",
            path.display()
        )));
    }
    Ok(key)
}
