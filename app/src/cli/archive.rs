//! `steelyard export` and `steelyard import`.

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Write},
    path::{Path, PathBuf},
};

use clap::Args;
use lb_core::{config::Database, model::describe_io_error, store::Archive};

use super::{
    failure::Failure,
    output::print_error,
    source::{Source, check_destination, existing},
};
use crate::dashboard::format::plural;

/// Well above the size of an export with the maximum number of servers and labels.
const MAX_EXPORT_BYTES: u64 = 1 << 30;

#[derive(Args)]
pub struct ExportArgs {
    /// Where it goes. It holds secrets, so only its owner may read it [default: standard output]
    file: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct ImportArgs {
    /// What `steelyard export` wrote [default: standard input]
    file: Option<PathBuf>,
    #[command(flatten)]
    target: Source,
    /// Delete the servers and edits that the database holds already
    #[arg(long)]
    replace: bool,
}

pub async fn export(ExportArgs { file, source, force }: ExportArgs) -> Result<(), Failure> {
    let (file, database) = (real_file(file)?, source.named()?.unwrap_or_default());
    let source = existing(&database)?;
    file.as_deref().map_or(Ok(()), |file| check_destination(file, &source, force))?;
    let archive = Archive::export(&source).await?;
    let text = serde_json::to_string_pretty(&archive)? + "\n";
    let written = match &file {
        Some(file) => write_atomically(file, &text),
        None => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
    };
    written.map_err(|error| {
        let cause = describe_io_error(&error);
        format!("cannot write the export ({cause}); check where it goes, and the free space there")
    })?;
    print_error("exported", format_args!("{} from {database}", summary(&archive)));
    Ok(())
}

pub async fn import(ImportArgs { file, target, replace }: ImportArgs) -> Result<(), Failure> {
    let (file, database) = (real_file(file)?, target.named()?.unwrap_or_default());
    let name = file.as_ref().map_or("the input".to_owned(), |file| file.display().to_string());
    let input: io::Result<Box<dyn Read>> = match file {
        Some(file) => File::open(file).map(|file| Box::new(file) as _),
        None if io::stdin().is_terminal() => {
            return Err("nothing to import; name a file, or pipe in `steelyard export`".into());
        }
        None => Ok(Box::new(io::stdin())),
    };
    let mut bytes = Vec::new();
    input.and_then(|input| input.take(MAX_EXPORT_BYTES).read_to_end(&mut bytes)).map_err(
        |error| format!("{name} cannot be read ({}); check the path", describe_io_error(&error)),
    )?;
    let archive = Archive::parse(&bytes).map_err(|error| format!("{name} {error}"))?;
    archive.import(&database, replace).await?;
    print_error("imported", format_args!("{} into {database}", summary(&archive)));
    Ok(())
}

/// Returns `None` if no file is named or the name is `-`. Rejects a database URL.
fn real_file(named: Option<PathBuf>) -> Result<Option<PathBuf>, Failure> {
    match named.as_deref().map(Database::from_path) {
        None | Some(Ok(Database::File(_))) => Ok(named.filter(|path| path != Path::new("-"))),
        Some(_) => Err("FILE is for the export; give the database with --database".into()),
    }
}

/// Writes a file that only its owner may read. The file gets its name only once it is complete.
fn write_atomically(file: &Path, text: &str) -> io::Result<()> {
    let file = std::path::absolute(file)?;
    let folder = file.parent().unwrap_or(Path::new("/"));
    let mut partial = tempfile::Builder::new().suffix(".partial").tempfile_in(folder)?;
    partial.write_all(text.as_bytes())?;
    partial.persist(&file)?.sync_all()
}

fn summary(archive: &Archive) -> String {
    let [servers, pools, routes, events] = archive.counts();
    format!(
        "{}, {}, {} and {}",
        plural(servers, "server", "servers"),
        plural(pools, "edited pool", "edited pools"),
        plural(routes, "route", "routes"),
        plural(events, "event", "events")
    )
}
