//! Copies a database while a balancer may be writing to it.

use std::{fs::File, io, path::Path};

use sqlx::Connection;

use super::{StoreError, open::read_only};
use crate::model::describe_io_error;

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error(transparent)]
    Source(#[from] StoreError),
    #[error("cannot write the copy ({0}); check its folder, and the free space there")]
    Copy(String),
}

pub async fn back_up(from: &Path, to: &Path) -> Result<(), BackupError> {
    let failed = |error: io::Error| BackupError::Copy(describe_io_error(&error));
    let to = std::path::absolute(to).map_err(failed)?;
    let folder = to.parent().unwrap_or(Path::new("/"));
    let mut reader = read_only(from).await?;
    let copy = tempfile::Builder::new().suffix(".partial").tempfile_in(folder).map_err(failed)?;
    let name = copy.path().as_os_str().as_encoded_bytes();
    let copied = sqlx::query("VACUUM INTO cast(? AS text)").bind(name).execute(&mut reader).await;
    copied.and(reader.close().await).map_err(|error| BackupError::Copy(error.to_string()))?;
    copy.as_file().sync_all().map_err(failed)?;
    copy.persist(&to).map_err(|refused| failed(refused.error))?;
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)
}
