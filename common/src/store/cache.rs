//! The cache of parsed files, which a long-lived process keeps until they change.

use std::any::{Any, TypeId};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::pool::locked;
use crate::text::Text;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// The cache entry for one file and one type. Its lock is held while the file is parsed, so that
/// only one thread parses it.
type CacheSlot = Arc<Mutex<Option<CachedFile>>>;

static SLOTS: Mutex<Vec<(String, TypeId, CacheSlot)>> = Mutex::new(Vec::new());

struct CachedFile {
    dir: PathBuf,
    token: Option<Vec<u8>>,
    text: Arc<Text>,
    parsed: Arc<dyn Any + Send + Sync>,
}

/// Turns the cache on: from now on [`super::Store::parsed`] parses a file again only when it has
/// changed.
pub fn keep_parsed_files() {
    IS_ON.store(true, Ordering::Relaxed);
}

/// Whether the cache is on, as it is in the service.
pub fn keeps_parsed_files() -> bool {
    IS_ON.load(Ordering::Relaxed)
}

/// The cached result, or else that of `read` and `parse`. `token` must have been taken before
/// `read` runs, so that it may be older than the text but never newer.
pub(super) fn parsed<T: Any + Send + Sync, E>(
    (dir, name): (&Path, &str),
    token: Option<Vec<u8>>,
    read: impl FnOnce() -> Result<Text, E>,
    parse: impl FnOnce(Arc<Text>) -> T,
) -> Result<Arc<T>, E> {
    let slot = slot_for(name, TypeId::of::<T>());
    let is_current =
        |cached: &&CachedFile| token.is_some() && cached.token == token && cached.dir == dir;
    if let Some(parsed) = locked(&slot).as_ref().filter(is_current).and_then(CachedFile::value) {
        return Ok(parsed);
    }
    let text = read()?;
    let mut entry = locked(&slot);
    let unchanged = entry.take().filter(|cached| **cached.text == *text);
    let (text, parsed) = match unchanged.and_then(|cached| Some((cached.value()?, cached.text))) {
        Some((parsed, text)) => (text, parsed),
        None => {
            let text = Arc::new(text);
            (text.clone(), Arc::new(parse(text)))
        }
    };
    *entry = Some(CachedFile { dir: dir.into(), token, text, parsed: parsed.clone() });
    Ok(parsed)
}

impl CachedFile {
    fn value<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.parsed.clone().downcast().ok()
    }
}

fn slot_for(name: &str, kind: TypeId) -> CacheSlot {
    let mut slots = locked(&SLOTS);
    if let Some((_, _, slot)) = slots.iter().find(|slot| slot.0 == name && slot.1 == kind) {
        return slot.clone();
    }
    let slot = CacheSlot::default();
    slots.push((name.to_owned(), kind, slot.clone()));
    slot
}
