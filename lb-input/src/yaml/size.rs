//! Works out how large a document is once its aliases are expanded, without expanding them.

use std::collections::HashMap;

use serde_saphyr::granit_parser::{Event, Parser};

/// The size of a value, with everything that its aliases repeat.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    /// Each part of comma-separated text counts, because many keys read such text as a list.
    pub values: usize,
    /// These are limited apart from other values, because each takes far more memory.
    pub mappings: usize,
    pub text_bytes: usize,
}

impl Size {
    /// Allows the maximum number of servers, all of which may share one anchor.
    pub const MAX: Self = Self { values: 1_000_000, mappings: 200_000, text_bytes: 64 << 20 };

    fn add(&mut self, other: Self) {
        self.values += other.values;
        self.mappings += other.mappings;
        self.text_bytes += other.text_bytes;
    }

    fn exceeds(self, max: Self) -> bool {
        self.values > max.values || self.mappings > max.mappings || self.text_bytes > max.text_bytes
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct ListLength {
    pub items: usize,
    /// The line on which the list, or its key, begins.
    pub line: u64,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Lists {
    pub top_level: HashMap<String, ListLength>,
    pub longest: ListLength,
}

#[derive(Clone, Copy, Default)]
struct Node {
    size: Size,
    /// The number of items in a list, or of keys and values in a mapping.
    children: usize,
    is_list: bool,
    line: u64,
}

/// Returns the lengths of the lists, or the line at which the document exceeds `max`.
/// It stops at a syntax error, which the parser proper then reports.
pub(super) fn measure(text: &str, max: Size) -> Result<Lists, u64> {
    let (mut total, mut lists, mut key) = (Size::default(), Lists::default(), None);
    // The lists and mappings that have begun and not ended, each with its anchor.
    let mut open: Vec<(Node, usize)> = Vec::new();
    let mut anchors = HashMap::<usize, Node>::new();
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        let line = span.start.line() as u64;
        let mut count = |node: Node| {
            total.add(node.size);
            if total.exceeds(max) { Err(line) } else { Ok(node) }
        };
        let (node, anchor) = match event {
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                let is_list = matches!(event, Event::SequenceStart { .. });
                let size = Size { values: 1, mappings: usize::from(!is_list), text_bytes: 0 };
                open.push((count(Node { size, children: 0, is_list, line })?, anchor_id));
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => open.pop().unwrap_or_default(),
            Event::Scalar { value, anchor_id, .. } => {
                if matches!(&open[..], [(root, _)] if !root.is_list && root.children % 2 == 0) {
                    key = Some((value.to_string(), line));
                }
                let values = value.split(',').count();
                let size = Size { values, mappings: 0, text_bytes: value.len() };
                (count(Node { size, ..Node::default() })?, anchor_id)
            }
            Event::Alias { anchor_id, .. } => {
                (count(anchors.get(&anchor_id).copied().unwrap_or_default())?, 0)
            }
            _ => continue,
        };
        if anchor != 0 {
            anchors.insert(anchor, node);
        }
        if matches!(&open[..], [(root, _)] if root.children % 2 == 1)
            && let Some((key, line)) = key.take().filter(|_| node.is_list)
        {
            lists.top_level.insert(key, ListLength { items: node.children, line });
        }
        if node.is_list && node.children > lists.longest.items {
            lists.longest = ListLength { items: node.children, line: node.line };
        }
        if let Some((parent, _)) = open.last_mut() {
            parent.size.add(node.size);
            parent.children += 1;
        }
    }
    Ok(lists)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_counts_as_all_that_it_repeats() {
        let text = "a: &a {k: 'x,y'}\nb: &b [*a, *a]\nc: *b\n";
        let exact = Size { values: 26, mappings: 6, text_bytes: 23 };
        assert!(measure(text, exact).is_ok());
        for max in [
            Size { values: 25, ..exact },
            Size { mappings: 5, ..exact },
            Size { text_bytes: 22, ..exact },
        ] {
            assert_eq!(measure(text, max), Err(3), "{max:?}");
        }
    }

    #[test]
    fn the_top_level_lists_and_the_longest_are_counted() {
        let text = "a: {b: &b [1, [2, 3], 4]}\nc: d\ne: *b\nf:\n- {g: [1, 2, 3, 4]}\n";
        let lists = [("e", 3, 3), ("f", 1, 4)]
            .map(|(key, items, line)| (key.to_owned(), ListLength { items, line }));
        let longest = ListLength { items: 4, line: 5 };
        assert_eq!(measure(text, Size::MAX), Ok(Lists { top_level: lists.into(), longest }));
    }
}
