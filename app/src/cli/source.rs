//! Finds the database that a command works on, and checks the file that the command writes.

use std::path::{Path, PathBuf};

use clap::Args;
use lb_core::config::{BalancerConfig, Database};

use super::{failure::Failure, variables::environment};

#[derive(Args)]
pub struct Source {
    /// An SQLite file or a postgres:// URL [default: $STEELYARD_DATABASE, or as in --config, or
    /// steelyard.db]
    #[arg(long, value_name = "PATH_OR_URL")]
    database: Option<PathBuf>,
    /// A config file that names the database
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Source {
    /// Finds the database by the same rules as `serve`. Returns `None` if nothing names one.
    pub fn named(self) -> Result<Option<Database>, Failure> {
        let variables = environment();
        if let Some(database) = variables.database(self.database)? {
            return Ok(Some(database));
        }
        let file = self.config.or_else(|| variables.path("STEELYARD_CONFIG"));
        Ok(file
            .as_deref()
            .map(BalancerConfig::load)
            .transpose()?
            .and_then(|config| config.database.clone()))
    }
}

/// Locates a database for reading. An SQLite file must already exist.
pub fn existing(database: &Database) -> Result<Database, Failure> {
    let advice = |_| format!("there is no database at {database}; name it with --database").into();
    database.canonicalize().map_err(advice)
}

/// Checks that a copy of `source` may be written to `file`.
pub fn check_destination(file: &Path, source: &Database, force: bool) -> Result<(), Failure> {
    let Ok(found) = file.canonicalize() else { return Ok(()) };
    let suffix = match source {
        Database::File(path) => {
            found.as_os_str().as_encoded_bytes().strip_prefix(path.as_os_str().as_encoded_bytes())
        }
        _ => None,
    };
    let problem = match suffix {
        Some(b"" | b"-wal" | b"-shm" | b"-lock") => {
            "is part of the database itself; choose another name"
        }
        _ if !found.is_file() => "is not a file; name one",
        _ if force => return Ok(()),
        _ => "exists already; choose another name, or replace it with --force",
    };
    Err(format!("{} {problem}", file.display()).into())
}
