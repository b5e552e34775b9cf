//! `steelyard backup`.

use std::path::{Path, PathBuf};

use clap::Args;
use lb_core::{config::Database, store::Store};
use serde_json::json;

use super::{
    api::{ApiError, ClientArgs, Connection},
    failure::Failure,
    output::print_line,
    source::{Source, check_destination, existing},
};
use crate::admin::{Role, Status, is_loopback};

#[derive(Args)]
#[command(after_help = "With no database named, it copies that of the balancer at --admin.")]
pub struct BackupArgs {
    /// Where the copy goes. To restore it, stop the balancer and put it in the database's place
    file: PathBuf,
    #[command(flatten)]
    source: Source,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    to: ClientArgs,
}

pub async fn run(args: BackupArgs) -> Result<(), Failure> {
    let BackupArgs { file, source, force, to } = args;
    let source = match source.named()? {
        Some(named) => named,
        None => in_use(to.connection).await?,
    };
    let (from, shown) = (source.to_string(), file.display());
    if file == Path::new("-") {
        return Err("- is not a file; name one, like backup.db".into());
    }
    let source = existing(&source)?;
    check_destination(&file, &source, force)?;
    match source {
        Database::File(path) => Store::back_up(&path, &file).await?,
        Database::Memory => {
            return Err("the database is in memory, so there is no file to copy".into());
        }
        Database::Postgres(_) => {
            return Err(
                "the database is PostgreSQL; copy it with `steelyard export` or pg_dump".into()
            );
        }
    }
    let bytes = file.metadata()?.len();
    print_line(match to.json {
        true => json!({"database": from, "file": shown.to_string(), "bytes": bytes}).to_string(),
        false => format!("copied {from} to {shown} ({} KiB)", bytes.div_ceil(1024)),
    });
    Ok(())
}

/// Asks the running balancer for its database. If no balancer is running, returns the default.
async fn in_use(connection: Connection) -> Result<Database, Failure> {
    if !is_loopback(&connection.admin.url.authority()) {
        let advice =
            "a backup reads the database's file; run it on the balancer's machine, with --database";
        return Err(advice.into());
    }
    let was_named = connection.admin.is_named;
    match connection.acting_as(Role::Reader).get::<Status>("/api/status").await {
        Ok(status) => Ok(status.database.map_or(Ok(Database::Memory), |it| it.parse())?),
        Err(ApiError::Unreachable { .. }) if !was_named => Ok(Database::default()),
        Err(error) => Err(format!("{error}; or name the database with --database").into()),
    }
}
