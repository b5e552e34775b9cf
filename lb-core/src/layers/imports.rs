//! Finds which modules of a crate use which others. Tests and `compat` are left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs,
    path::{Path, PathBuf},
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Stands for a folder's own `mod.rs` or `lib.rs`, among the folder's children.
pub const OWN_FILE: &str = "mod";

type ItemPath = Vec<String>;

/// One child of a folder uses another child of the same folder.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub folder: String,
    pub from: String,
    pub to: String,
    /// The module inside `from` that has the import.
    module: String,
}

impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "in {}, {} uses {} (see {})", self.folder, self.from, self.to, self.module)
    }
}

/// A path as it is written in a file.
struct Reference {
    path: ItemPath,
    /// The name that a `use` gives it.
    binding: Option<String>,
    is_reexport: bool,
}

pub struct Sources {
    root: String,
    modules: BTreeMap<ItemPath, Vec<Reference>>,
}

impl Sources {
    pub fn read(workspace: &Path, root: &str) -> Self {
        let folder = workspace.join(root);
        let read = |file: PathBuf| {
            (file.strip_prefix(&folder).unwrap().to_owned(), fs::read_to_string(&file).unwrap())
        };
        Self::parse(root, files_in(&folder).into_iter().map(read))
    }

    pub fn parse(root: &str, files: impl IntoIterator<Item = (PathBuf, String)>) -> Self {
        let mut modules = BTreeMap::new();
        for (file, text) in files {
            let mut module = ItemPath::from_iter(
                file.with_extension("").iter().map(|name| name.to_str().unwrap().into()),
            );
            module.pop_if(|name| name == "mod" || name == "lib");
            if !module.iter().any(|name| ["tests", "layers", "compat", "main"].contains(&&**name)) {
                let mut references = Vec::new();
                scan(text.parse().unwrap(), &mut references);
                modules.insert(module, references);
            }
        }
        Self { root: root.to_owned(), modules }
    }

    pub fn imports(&self) -> Vec<Import> {
        let mut imports = BTreeSet::new();
        for (module, references) in &self.modules {
            let used = references.iter().filter(|reference| !reference.is_reexport);
            for target in used.filter_map(|reference| self.resolve(module, &reference.path)) {
                let shared = module.iter().zip(&target).take_while(|(a, b)| a == b).count();
                let child =
                    |path: &ItemPath| path.get(shared).map_or(OWN_FILE, |name| name).to_owned();
                if *module != target {
                    let folder =
                        [std::slice::from_ref(&self.root), &module[..shared]].concat().join("/");
                    imports.insert(Import {
                        folder,
                        from: child(module),
                        to: child(&target),
                        module: module.join("::"),
                    });
                }
            }
        }
        imports.into_iter().collect()
    }

    /// The module that defines the item at `path`, as seen from `module`. It follows re-exports, and
    /// returns `None` for an item of another crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<ItemPath> {
        let mut current = module.to_vec();
        for (index, name) in path.iter().enumerate() {
            let child = [&current[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => current.clear(),
                "super" => _ = current.pop(),
                "self" => {}
                _ if self.modules.contains_key(&child) => current = child,
                _ if index == 0 => return None,
                _ => {
                    let mut references = self.modules.get(&current)?.iter();
                    let Some(alias) = references.find(|it| it.binding.as_ref() == Some(name))
                    else {
                        break;
                    };
                    return self.resolve(&current, &[&alias.path, &path[index + 1..]].concat());
                }
            }
        }
        Some(current)
    }
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(folder) => folder.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Collects every path in `tokens`, including those inside macro calls.
fn scan(tokens: TokenStream, found: &mut Vec<Reference>) {
    let tokens = Vec::from_iter(tokens);
    let (mut rest, mut is_public) = (&tokens[..], false);
    while let [first, tail @ ..] = rest {
        let follows_pub = std::mem::take(&mut is_public);
        rest = match (first, tail) {
            (TokenTree::Group(attribute), _)
                if attribute.to_string().replace(' ', "") == "[cfg(test)]" =>
            {
                let is_end = |token: &TokenTree| {
                    token.to_string() == ";" || is_group(token, Delimiter::Brace)
                };
                &tail[tail.iter().position(is_end).map_or(tail.len(), |end| end + 1)..]
            }
            (TokenTree::Group(group), _) => {
                scan(group.stream(), found);
                tail
            }
            (TokenTree::Ident(word), [next, after @ ..]) if word == "pub" => {
                is_public = true;
                // A visibility such as `pub(in crate::proxy)` names a module, but does not use it.
                if is_group(next, Delimiter::Parenthesis) { after } else { tail }
            }
            (TokenTree::Ident(word), _) if word == "use" => {
                read_path(tail, Vec::new(), Some(follows_pub), found)
            }
            (TokenTree::Ident(_), _) if after_separator(tail).is_some() => {
                read_path(rest, Vec::new(), None, found)
            }
            _ => tail,
        };
    }
}

/// Reads one path or `use` tree, and returns the tokens after it. `is_pub_use` is `None` outside a `use`.
fn read_path<'a>(
    mut tokens: &'a [TokenTree],
    mut path: ItemPath,
    is_pub_use: Option<bool>,
    found: &mut Vec<Reference>,
) -> &'a [TokenTree] {
    loop {
        match tokens {
            [TokenTree::Ident(name), tail @ ..] => {
                path.extend(Some(name.to_string()).filter(|name| name != "self"));
                tokens = after_separator(tail).unwrap_or(tail);
                if tokens.len() == tail.len() {
                    break;
                }
            }
            [TokenTree::Group(list), tail @ ..] if is_pub_use.is_some() => {
                let items = Vec::from_iter(list.stream());
                for item in
                    items.split(|token| token.to_string() == ",").filter(|item| !item.is_empty())
                {
                    read_path(item, path.clone(), is_pub_use, found);
                }
                return tail;
            }
            _ => break,
        }
    }
    let name = match tokens {
        [word, alias, ..] if word.to_string() == "as" => Some(alias.to_string()),
        _ => path.last().cloned(),
    };
    found.push(Reference {
        path,
        binding: is_pub_use.and(name),
        is_reexport: is_pub_use == Some(true),
    });
    tokens
}

/// The tokens after a leading `::`.
fn after_separator(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [TokenTree::Punct(a), TokenTree::Punct(b), tail @ ..]
            if [a.as_char(), b.as_char()] == [':'; 2] =>
        {
            Some(tail)
        }
        _ => None,
    }
}

fn is_group(token: &TokenTree, delimiter: Delimiter) -> bool {
    matches!(token, TokenTree::Group(group) if group.delimiter() == delimiter)
}
