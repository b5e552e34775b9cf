pub(super) mod config;
pub(super) mod sync;
pub(super) mod transaction;

pub(crate) use config::{apply_config, join};
pub(crate) use sync::{follow, report};
pub(crate) use transaction::commit;
