//! Why the database cannot be used. Each message says what to do.

use std::fmt::Display;

/// `name` is the file's path, or the URL without its password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error(
        "database {name} is damaged ({detail}) and was left untouched; \
         restore a backup, or move it aside to start empty"
    )]
    Damaged { name: String, detail: String },
    #[error(
        "database {name} was written by a newer Steelyard (format {found}; this one reads up to \
         {known}) and was left untouched; upgrade, or use another database"
    )]
    Newer { name: String, found: i64, known: i64 },
    #[error("database {name} belongs to another program and was left untouched; use another path")]
    Foreign { name: String },
    #[error("database {name} is in use by another Steelyard; stop that one, or use another path")]
    InUse { name: String },
    #[error("database {name} cannot be used: {detail}")]
    Unavailable { name: String, detail: String },
    /// Unlike with the other errors, the writes may have been committed.
    #[error("database {name} was lost before it confirmed a write: {detail}")]
    Unconfirmed { name: String, detail: String },
}

impl StoreError {
    pub(super) fn damaged(name: impl Display, detail: impl Display) -> Self {
        let detail = detail.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
        Self::Damaged { name: name.to_string(), detail }
    }

    pub(super) fn unavailable(name: impl Display, detail: impl Display) -> Self {
        Self::Unavailable { name: name.to_string(), detail: detail.to_string() }
    }
}
