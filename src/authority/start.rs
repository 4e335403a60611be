//! Opens the authority's store and seal, for `serve` and for the operator's commands.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use secrecy::ExposeSecret;

use super::context::{Effects, TxContext, TxMode};
use super::crypto::keyring::{Keyring, random_text};
use super::crypto::signing_keys;
use super::fleet::{self, broadcaster, reports};
use super::token::root::{self, InitOutput};
use super::{Authority, Error, Result, maintenance};
use crate::api_types::feed::Resolution;
use crate::config::authority::{AuthorityRules, AuthorityStartup};
use crate::config::{Config, Startup};
use crate::feed::AuthorityClient;
use crate::files::{self, client_config};
use crate::policy::time::Time;
use crate::state::State;
use crate::store::{Location, Postgres, Store, sync_folder_of};

const MIN_SEAL_BYTES: usize = 32;

impl Authority {
    /// `embedded` is the store in `state_dir`. Returns once the whole state is in force.
    pub async fn start(
        config: &Config,
        embedded: &Store,
        state: Arc<State>,
    ) -> Result<Option<Arc<Self>>> {
        let Some((startup, rules)) = section(config) else { return Ok(None) };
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
        });
        tokio::spawn(broadcaster::run(authority.clone()));
        let startup = startup.clone();
        authority
            .run(TxMode::Writing, None, move |ctx| signing_keys::publish(ctx, &startup))
            .await?;
        authority.state.feed.caught_up().await;
        tokio::spawn(reports::run(authority.clone()));
        tokio::spawn(maintenance::run(authority.clone()));
        Ok(Some(authority))
    }

    /// How a gate in the same process reaches this authority.
    pub fn local_client(self: &Arc<Self>) -> Arc<dyn AuthorityClient> {
        Arc::new(fleet::LocalClient(self.clone()))
    }

    /// For `validate`: checks the files that the section names, and changes nothing.
    pub fn check_files(config: &Config) -> Result<()> {
        let named =
            config.startup.authority.as_ref().and_then(|startup| startup.seal_key_file.as_deref());
        // For the embedded store, a missing one is made.
        let needed = matches!(location(&config.startup)?, Location::Postgres(_));
        named.filter(|path| needed || path.exists()).map(read_seal_key).transpose().map(drop)
    }
}

/// Once per store: the first root token, and the key shares.
pub async fn initialize(
    config: &Config,
    shares: usize,
    threshold: usize,
    now: Time,
) -> Result<InitOutput> {
    let (startup, rules) =
        section(config).ok_or_else(|| Error::invalid("the config has no `authority`"))?;
    let store = Store::open(location(&config.startup)?).await?;
    let (keyring, rules) =
        (unseal(&store, startup, &config.startup.state_dir).await?, rules.clone());
    let init_output = store.write(move |tx| {
        let effects = &mut Effects::default();
        root::initialize(
            &mut TxContext {
                tx,
                now,
                rules: &rules,
                keyring: &keyring,
                origin: None,
                actor: None,
                effects,
            },
            shares,
            threshold,
        )
    });
    let init_output = init_output.await;
    store.close().await;
    init_output
}

/// For `explain`: what the authority would say of an opaque token. It changes nothing.
pub async fn inspect_token(config: &Config, token: String, now: Time) -> Result<Resolution> {
    let (Some((startup, rules)), Some(store)) =
        (section(config), Store::inspect(location(&config.startup)?).await?)
    else {
        return Ok(Resolution::Unknown);
    };
    let key = read_seal_key(&seal_key_path(startup, &config.startup.state_dir))?;
    let (issuer, rules) = (startup.issuer.clone(), rules.clone());
    let inspected = store.read(move |tx| {
        let (keyring, effects) = (&Keyring::unseal(tx, &key)?, &mut Effects::default());
        let mut ctx =
            TxContext { tx, now, rules: &rules, keyring, origin: None, actor: None, effects };
        fleet::inspect_token(&mut ctx, &issuer, &token)
    });
    inspected.await
}

/// Where the authority's data is.
pub fn location(startup: &Startup) -> Result<Location> {
    let Some(shared) = startup.authority.as_ref().and_then(|authority| authority.store.as_ref())
    else {
        return Ok(Location::Embedded(startup.state_dir.clone()));
    };
    let tls = client_config(shared.ca_file.as_deref()).map_err(Error::broken)?;
    Ok(Location::Postgres(Arc::new(Postgres::new(shared.url.expose_secret(), shared.tls, tls)?)))
}

fn section(config: &Config) -> Option<(&AuthorityStartup, &Arc<AuthorityRules>)> {
    config.startup.authority.as_ref().zip(config.rules.authority.as_ref())
}

/// Under the store's lock, so that two processes starting together make one key.
async fn unseal(store: &Store, startup: &AuthorityStartup, state_dir: &Path) -> Result<Keyring> {
    let path = seal_key_path(startup, state_dir);
    let embedded = startup.store.is_none();
    let unsealed = store.write(move |tx| {
        // A new key for an old store would only hide that the real one is lost.
        if embedded && !path.exists() && !Keyring::exists_in(tx)? {
            let key = random_text(48)?;
            create(&path, &key).map_err(|error| {
                Error::broken(format!("cannot write {}: {error}", path.display()))
            })?;
        }
        Keyring::unseal(tx, &read_seal_key(&path)?)
    });
    unsealed.await
}

fn seal_key_path(startup: &AuthorityStartup, state_dir: &Path) -> PathBuf {
    startup.seal_key_file.clone().unwrap_or_else(|| state_dir.join("seal.key"))
}

fn create(path: &Path, key: &str) -> std::io::Result<()> {
    let mut file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{key}")?;
    file.sync_all()?;
    sync_folder_of(path)
}

/// Text is taken without the white space around it, so that a copy with another line ending fits.
fn read_seal_key(path: &Path) -> Result<Vec<u8>> {
    let bytes = files::read(path, 1 << 20)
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
