//! `steelyard backup`.

use std::path::{Path, PathBuf};

use clap::Args;
use lb_core::{config::Config, store::Store};
use serde_json::json;

use super::{
    Failure,
    api::{ApiError, Connection, Reporting},
    output::say,
    serve::database_file,
    variables::environment,
};
use crate::admin::{Role, Status, is_loopback};

#[derive(Args)]
pub struct BackupArgs {
    /// Where the copy goes. To restore it, stop the balancer and put it in the database's place
    file: PathBuf,
    /// The database to copy [default: that of the balancer at --admin, or else steelyard.db]
    #[arg(long, value_name = "PATH_OR_URL")]
    database: Option<PathBuf>,
    /// Copy the database that this config file names
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    to: Reporting,
}

pub async fn run(args: BackupArgs) -> Result<(), Failure> {
    let BackupArgs { file, database, config, force, to } = args;
    let variables = environment();
    let in_file = || {
        let config = config.or_else(|| variables.path("STEELYARD_CONFIG"))?;
        Config::load(&config).map(|config| config.database).transpose()
    };
    let named = database.or_else(|| variables.path("STEELYARD_DATABASE"));
    let source = match named.map(Ok).or_else(in_file).transpose()? {
        Some(named) => database_file(Some(&named))?,
        None => in_use(to.connection).await?,
    };
    let source = source.ok_or("the database is in memory, so there is no file to copy")?;
    let (from, shown) = (source.display(), file.display());
    let Ok(source) = source.canonicalize() else {
        return Err(format!("there is no database at {from}; name it with --database").into());
    };
    check_free(&file, &source, force).map_err(|problem| format!("{shown} {problem}"))?;
    Store::back_up(&source, &file).await?;
    let bytes = file.metadata()?.len();
    say(match to.json {
        true => json!({"database": from.to_string(), "file": shown.to_string(), "bytes": bytes})
            .to_string(),
        false => format!("copied {from} to {shown} ({} KiB)", bytes.div_ceil(1024)),
    });
    Ok(())
}

/// The database of the balancer that is running. If none is, the usual one here.
async fn in_use(connection: Connection) -> Result<Option<PathBuf>, Failure> {
    if !is_loopback(&connection.admin.authority()) {
        let advice =
            "a backup reads the database's file; run it on the balancer's machine, with --database";
        return Err(advice.into());
    }
    let usual = database_file(None)?;
    let was_named = std::env::args_os().any(|word| word.as_encoded_bytes().starts_with(b"--admin"));
    match connection.acting_as(Role::Reader).get::<Status>("/api/status").await {
        Ok(status) => Ok(status.database.map(PathBuf::from)),
        Err(ApiError::Away { .. }) if !was_named => Ok(usual),
        Err(error) => Err(format!("{error}; or name the database with --database").into()),
    }
}

fn check_free(file: &Path, source: &Path, force: bool) -> Result<(), &'static str> {
    if file == Path::new("-") {
        return Err("is not a file; name one, like backup.db");
    }
    let Ok(found) = file.canonicalize() else { return Ok(()) };
    let suffix =
        found.as_os_str().as_encoded_bytes().strip_prefix(source.as_os_str().as_encoded_bytes());
    match suffix {
        Some(b"" | b"-wal" | b"-shm" | b"-lock") => {
            Err("is part of the database itself; choose another name")
        }
        _ if !found.is_file() => Err("is not a file; name one, like backup.db"),
        _ if force => Ok(()),
        _ => Err("exists already; choose another name, or replace it with --force"),
    }
}
