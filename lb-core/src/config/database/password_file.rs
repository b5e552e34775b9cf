//! libpq's password file, `~/.pgpass`. Each line is `host:port:database:user:password`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use super::file::read_file;

/// It has no `Debug`, because it holds passwords.
#[derive(Default)]
pub(super) struct PasswordFile(String);

impl PasswordFile {
    /// A missing file counts as empty. So does one that cannot be used, with a warning.
    pub fn read(path: &Path, warnings: &mut Vec<String>) -> Self {
        let Ok(metadata) = fs::metadata(path) else { return Self::default() };
        let problem = match read_file("the password file", path) {
            Ok(_) if metadata.permissions().mode() & 0o077 != 0 => format!(
                "the password file {} is ignored, because others have access to it; run chmod 600 on it",
                path.display()
            ),
            Ok(bytes) => return Self(String::from_utf8_lossy(&bytes).into_owned()),
            Err(error) => error.to_string(),
        };
        warnings.push(problem);
        Self::default()
    }

    /// The password of the first line that matches this host, port, database and user.
    pub fn find(&self, wanted: [&str; 4]) -> Option<String> {
        self.0.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
            for value in wanted {
                line = match (line.strip_prefix("*:"), next_field(line)) {
                    (Some(rest), _) => rest,
                    (None, (field, rest)) => rest.filter(|_| field == value)?,
                };
            }
            Some(next_field(line).0)
        })
    }
}

/// Returns the first field without its backslashes, and what follows its colon.
fn next_field(line: &str) -> (String, Option<&str>) {
    let (mut field, mut characters) = (String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => return (field, Some(characters.as_str())),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_gives_the_password() {
        let lines = "#*:*:*:*:comment\ndb:5432:lb\n\\*:*:*:*:star\ndb:5432:lb:me:a\\:b\\\\:c\r\n\
                     \\:\\:1:*:*:*:six\n*:*:*:me:any";
        let file = PasswordFile(lines.to_owned());
        let find = |host, user| file.find([host, "5432", "lb", user]);
        assert_eq!(find("db", "me").as_deref(), Some("a:b\\"));
        assert_eq!(find("::1", "me").as_deref(), Some("six"));
        assert_eq!(find("other", "me").as_deref(), Some("any"));
        assert_eq!(find("db", "you"), None);
    }
}
