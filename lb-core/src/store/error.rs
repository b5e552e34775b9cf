//! Why the database cannot be used, in words that say what to do.

use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error(
        "database {path} is damaged ({detail}) and was left untouched; \
         restore a backup, or move it aside to start empty"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "database {path} was written by a newer Steelyard (format {found}; this one reads up to \
         {known}) and was left untouched; upgrade, or use another database"
    )]
    Newer { path: PathBuf, found: i64, known: i64 },
    #[error("database {path} belongs to another program and was left untouched; use another path")]
    Foreign { path: PathBuf },
    #[error("database {path} is in use by another Steelyard; stop that one, or use another path")]
    InUse { path: PathBuf },
    #[error("database {path} cannot be used: {detail}")]
    Unavailable { path: PathBuf, detail: String },
}

impl StoreError {
    pub(super) fn damaged(path: &Path, detail: impl ToString) -> Self {
        let detail = detail.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
        Self::Damaged { path: path.to_owned(), detail }
    }

    pub(super) fn unavailable(path: &Path, detail: impl ToString) -> Self {
        Self::Unavailable { path: path.to_owned(), detail: detail.to_string() }
    }

    pub(super) fn from_sql(path: &Path, error: &sqlx::Error) -> Self {
        let Some(sqlite) = error.as_database_error() else {
            return match error {
                sqlx::Error::ColumnDecode { .. } => Self::damaged(path, error),
                _ => Self::unavailable(path, error),
            };
        };
        // SQLite's primary result code is the low byte of the extended one.
        let code = sqlite.code().and_then(|code| code.parse::<u32>().ok()).unwrap_or(0) & 0xff;
        let advice = match code {
            1 | 11 | 26 => return Self::damaged(path, sqlite.message()),
            5 | 6 => "close the program that holds it",
            8 | 14 => "check that it and its folder are writable",
            10 | 13 => "check the disk and its free space",
            _ => "check the file",
        };
        Self::unavailable(path, format!("{}; {advice}", sqlite.message()))
    }
}
