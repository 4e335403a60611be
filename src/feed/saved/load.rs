//! Reads the saved file at start, and decides whether it can be trusted.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Instant;

use url::Url;

use super::file::{Header, Record, Records};
use super::moment::Moment;
use super::stamp;
use super::writer::OpenFile;
use crate::api_types::feed::Message;
use crate::policy::time::Time;
use crate::state::State;

pub(super) struct LoadedFile {
    pub file: OpenFile,
    /// When the saved state was last complete. `None` if the gate can't know that.
    pub last_heartbeat: Option<Instant>,
}

/// Puts the saved state in force. The gate still refuses tokens, because no heartbeat is applied.
/// `confirmed` is the last position that the gate has reported to its authority.
///
/// After an error, the caller must make the gate start with a snapshot.
pub(super) fn load(
    path: &Path,
    urls: &[Url],
    confirmed: i64,
    state: &State,
) -> io::Result<LoadedFile> {
    let file = File::options().read(true).append(true).open(path)?;
    stamp::check(&file, path)?;
    let mut records = Records::new(file);
    let Some(Record::Header(header)) = records.next()? else {
        return Err(io::Error::other("the file has no header"));
    };
    check_header(&header, &Header::new(urls)).map_err(io::Error::other)?;

    let mut complete_at = None;
    let mut pruned_through = Time::MAX;
    let mut snapshot_bytes = 0;
    let messages = std::iter::from_fn(|| {
        loop {
            match records.next().transpose()? {
                Ok(Record::Feed(message)) => {
                    if matches!(message, Message::End(_)) {
                        snapshot_bytes = records.bytes_read();
                    }
                    return Some(Ok(message));
                }
                Ok(Record::PrunedThrough(micros)) => pruned_through = Time::from_micros(micros),
                Ok(Record::Complete(moment)) => complete_at = Some(moment),
                Ok(Record::Header(_)) => return Some(Err("the file has two headers".into())),
                Err(error) => return Some(Err(error.to_string())),
            }
        }
    });
    let applied = state.feed.apply(messages, |issued| state.set_authority_warrants(&issued));
    applied.map_err(io::Error::other)?;
    if state.feed.cursor().is_none_or(|cursor| cursor.position < confirmed) {
        return Err(io::Error::other("the file lacks changes that this gate has had"));
    }
    // A longer `leeway`, or a clock that was set back, makes expired tokens valid again.
    if pruned_through > (state.clock)().minus(state.snapshot.load().leeway) {
        return Err(io::Error::other(
            "the file lacks revocations that had expired, and count again",
        ));
    }
    state.feed.revoked.note_pruned(pruned_through);

    let now = Instant::now();
    let age = complete_at.and_then(|moment| moment.until(&Moment::of(Instant::now())));
    let bytes = records.bytes_read();
    let (file, chain) = records.into_parts();
    Ok(LoadedFile {
        file: OpenFile { file, chain, bytes, snapshot_bytes },
        last_heartbeat: age.and_then(|age| now.checked_sub(age)),
    })
}

fn check_header(found: &Header, expected: &Header) -> Result<(), &'static str> {
    if found.release != expected.release {
        return Err("another release wrote the file");
    }
    if !found.replicas.iter().any(|replica| expected.replicas.contains(replica)) {
        return Err("the file is from an authority that is not in `follow.urls`");
    }
    Ok(())
}
