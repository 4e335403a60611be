//! Parses YAML into a tree of text with line numbers.
//!
//! Invariants:
//!
//! - No value is guessed to be a number or a boolean. `007` and `no` stay as they were typed, so a
//!   warrant matches what its author wrote.
//! - A key that is given twice is an error, because one of its values would be lost.
//! - [`MAX_DEPTH`] bounds the nesting and [`MAX_EXPANSION`] bounds what anchors and aliases add, so
//!   a small file can't exhaust the stack or the memory.
//! - A tag outside YAML's core schema is an error, because `!admin` looks like a negation. A tag on
//!   a document's root or on the streamed list is not checked.
//!
//! `granit_parser` does the parsing. The tree is built here, because the readers need each node's
//! line and quoting, and because a large warrant file has to be read one warrant at a time.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};
use granit_parser::{Event, Parser, ScalarStyle, ScanError, Span, StrInput, Tag};

use super::Problem;
use super::problem::shown;

const MAX_DEPTH: usize = 64;
/// How much anchors and aliases may add to a file, in bytes of memory.
const MAX_EXPANSION: usize = 32 << 20;
/// A key that was copied from a web page often ends like this.
const COLON_AND_NO_BREAK_SPACE: &str = ":\u{a0}";
const NO_BREAK_SPACE_CAUSE: &str =
    "a no-break space follows the `:`; YAML takes only a plain space";

#[derive(Clone, Debug)]
pub(super) struct Node<'a> {
    pub line: u32,
    pub value: Value<'a>,
}

#[derive(Clone, Debug)]
pub(super) enum Value<'a> {
    Null,
    Text(Cow<'a, str>, Style),
    List(Vec<Node<'a>>),
    Map(Vec<Member<'a>>),
}

/// How a value was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Style {
    Plain,
    /// The value has no quotes, and may have been joined from several lines.
    Folded,
    Quoted,
}

#[derive(Clone, Debug)]
pub(super) struct Member<'a> {
    pub key: Cow<'a, str>,
    pub line: u32,
    pub node: Node<'a>,
}

/// A file's text, ready to parse.
///
/// YAML refuses a value that starts with `@`, and `${NAME}` inside `{…}`, though it is clear what
/// either means. So those characters pass through the parser as [`PLACEHOLDERS`].
pub(super) struct Source<'a> {
    /// The text is owned only if placeholders were put into it.
    text: Cow<'a, str>,
}

/// JSON in plain ASCII. A JSON string may hold characters that YAML accepts only as escapes.
pub(super) struct Json(String);

/// Each character, and the private-use character that replaces it while the parser runs.
const PLACEHOLDERS: [(char, char); 3] = [('@', '\u{f8f0}'), ('{', '\u{f8f1}'), ('}', '\u{f8f2}')];

/// Takes the items of a list one at a time.
pub(super) type Sink<'s, 'a> = &'s mut dyn FnMut(Node<'a>) -> Result<(), Problem>;

/// A top-level list whose items go to `sink` as they are parsed, so that a large file is never in
/// memory as one tree. The tree gets an empty list in its place.
pub(super) struct StreamedList<'s, 'a> {
    pub key: &'s str,
    pub sink: Sink<'s, 'a>,
}

/// Builds nodes from the parser's events.
struct Reader<'a> {
    source: &'a Source<'a>,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Anchor<'a>>,
    /// The bytes that anchors and aliases have added so far.
    expansion: usize,
}

struct Anchor<'a> {
    node: Node<'a>,
    height: usize,
}

impl Json {
    pub fn escaped(json: &str) -> Self {
        let mut ascii = String::with_capacity(json.len());
        for character in json.chars() {
            match character {
                ..='~' => ascii.push(character),
                _ => ascii += &format!("\\U{:08x}", u32::from(character)),
            }
        }
        Self(ascii)
    }
}

impl<'a> Source<'a> {
    pub fn new(text: &'a str) -> Self {
        let needed = [" @", "[@", ",@", "${"].iter().any(|refused| text.contains(refused));
        // If the text has a placeholder character of its own, restoring would change that one too.
        if !needed || text.contains(PLACEHOLDERS.map(|(_, placeholder)| placeholder)) {
            return Self { text: text.into() };
        }
        let [(_, at), (_, open), (_, close)] = PLACEHOLDERS;
        let mut pieces = text.split("${");
        let mut replaced = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            replaced += &match piece.split_once('}') {
                Some((name, rest)) if !name.contains('\n') => format!("${open}{name}{close}{rest}"),
                _ => format!("${{{piece}"),
            };
        }
        Self { text: replaced.replace('@', at.encode_utf8(&mut [0; 4])).into() }
    }

    /// Valid JSON needs no placeholders, because it has `@` and `${` only between quotes.
    pub fn json(json: &'a Json) -> Self {
        Self { text: json.0.as_str().into() }
    }

    /// Parses the text, and returns the documents that are not empty.
    pub fn documents(
        &'a self,
        mut streamed: Option<StreamedList<'_, 'a>>,
    ) -> Result<Vec<Node<'a>>, Problem> {
        let parser = Parser::new_from_str(&self.text);
        let mut reader = Reader { source: self, parser, anchors: HashMap::default(), expansion: 0 };
        let mut documents = Vec::new();
        loop {
            match reader.next()? {
                (Event::StreamEnd { .. }, _) => return Ok(documents),
                (Event::MappingStart { .. }, span) => {
                    let value = reader.map(1, streamed.as_mut())?;
                    documents.push(Node { line: line(&span), value });
                }
                (event, span) if event.is_node() => {
                    let node = reader.node((event, span), 0)?;
                    if !matches!(node.value, Value::Null) {
                        documents.push(node);
                    }
                }
                // The other events hold no data. They mark where the stream or a document starts or
                // ends.
                _ => {}
            }
        }
    }

    /// Turns the placeholders in a value back into the characters that they replaced.
    fn restore(&self, mut text: Cow<'a, str>) -> Cow<'a, str> {
        if matches!(self.text, Cow::Owned(_)) && !text.is_ascii() {
            for (real, placeholder) in PLACEHOLDERS {
                text = text.replace(placeholder, real.encode_utf8(&mut [0; 4])).into();
            }
        }
        text
    }

    /// Names the usual invisible causes of a syntax error, which the parser's message does not.
    fn syntax_error(&self, error: &ScanError) -> Problem {
        let error_line = error.marker().line();
        let mut lines_from_error =
            self.text.lines().zip(1_usize..).skip(error_line.saturating_sub(1));
        let first = lines_from_error.clone().next();
        let has_tab = |(text, _): &(&str, usize)| indentation(text).contains('\t');
        // After an unquoted value, the parser blames the value for a tab on a later line.
        let line_with_tab = if error.info().contains("found a tab") {
            lines_from_error.find(has_tab)
        } else {
            first.filter(has_tab)
        };
        if let Some((_, line)) = line_with_tab {
            return Problem::at(line, "a tab is used for indentation; YAML takes only spaces");
        }
        if first.is_some_and(|(text, _)| !indentation(text).is_ascii()) {
            let cause = "a no-break space is used for indentation; YAML takes only plain spaces";
            return Problem::at(error_line, cause);
        }
        // The parser takes a line with such a key for text, and fails only further down.
        let mut lines_up_to_error = self.text.lines().take(error_line);
        if let Some(index) =
            lines_up_to_error.position(|text| text.contains(COLON_AND_NO_BREAK_SPACE))
        {
            return Problem::at(index + 1, NO_BREAK_SPACE_CAUSE);
        }
        Problem::at(error_line, format!("this is not valid YAML: {}", error.info()))
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Span), Problem> {
        let event =
            self.parser.next_event().ok_or_else(|| Problem::new("the file is cut short"))?;
        event.map_err(|error| self.source.syntax_error(&error))
    }

    /// Reads the node that starts with this event.
    fn node(
        &mut self,
        (event, span): (Event<'a>, Span),
        depth: usize,
    ) -> Result<Node<'a>, Problem> {
        let line = line(&span);
        if depth > MAX_DEPTH {
            let cause = format!("the nesting is deeper than the limit of {MAX_DEPTH}");
            return Err(Problem::at(line, cause));
        }
        if event.tag().is_some_and(|tag| !Tag::is_yaml_core_schema(tag)) {
            let cause = "YAML reads a leading `!` as a tag; put the value in quotes, or use `not:`";
            return Err(Problem::at(line, cause));
        }
        let anchor = event.anchor_id();
        let value = match event {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, line, depth),
            Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } => {
                self.plain_scalar(value, &span)?
            }
            Event::Scalar {
                value,
                style: ScalarStyle::Literal { .. } | ScalarStyle::Folded { .. },
                ..
            } => self.block_scalar(value),
            Event::Scalar { value, .. } => Value::Text(self.source.restore(value), Style::Quoted),
            Event::SequenceStart { .. } => self.list(depth + 1)?,
            Event::MappingStart { .. } => self.map(depth + 1, None)?,
            _ => return Err(Problem::at(line, "this is not valid YAML")),
        };
        let node = Node { line, value };
        if let Some(anchor) = anchor {
            self.count_expansion(node.weight(), line)?;
            self.anchors.insert(anchor, Anchor { node: node.clone(), height: node.height() });
        }
        Ok(node)
    }

    fn plain_scalar(&self, text: Cow<'a, str>, span: &Span) -> Result<Value<'a>, Problem> {
        let first_word = text.split(' ').next().unwrap_or_default();
        if first_word.contains(COLON_AND_NO_BREAK_SPACE) {
            return Err(Problem::at(line(span), NO_BREAK_SPACE_CAUSE));
        }
        if matches!(&*text, "" | "~" | "null" | "Null" | "NULL") {
            return Ok(Value::Null);
        }
        let is_folded = span.end.line() > span.start.line() && text.contains([' ', '\n']);
        let style = if is_folded { Style::Folded } else { Style::Plain };
        Ok(Value::Text(self.source.restore(text), style))
    }

    /// Reads a value that follows `|` or `>`.
    fn block_scalar(&self, text: Cow<'a, str>) -> Value<'a> {
        let text = self.source.restore(text).trim_end().to_owned();
        let style = if text.contains([' ', '\n']) { Style::Folded } else { Style::Plain };
        Value::Text(text.into(), style)
    }

    fn list(&mut self, depth: usize) -> Result<Value<'a>, Problem> {
        let mut items = Vec::new();
        self.items(depth, &mut |item| {
            items.push(item);
            Ok(())
        })?;
        Ok(Value::List(items))
    }

    fn items(&mut self, depth: usize, sink: Sink<'_, 'a>) -> Result<(), Problem> {
        loop {
            match self.next()? {
                (Event::SequenceEnd { .. }, _) => return Ok(()),
                start => sink(self.node(start, depth)?)?,
            }
        }
    }

    fn map(
        &mut self,
        depth: usize,
        mut streamed: Option<&mut StreamedList<'_, 'a>>,
    ) -> Result<Value<'a>, Problem> {
        let mut members = Vec::new();
        let mut merged = Vec::new();
        loop {
            let Node { line, value } = match self.next()? {
                (Event::MappingEnd { .. }, _) => return finish_map(members, merged),
                start => self.node(start, depth)?,
            };
            let Value::Text(key, style) = value else {
                return Err(Problem::at(line, "a key must be plain text"));
            };
            let mut node = match (self.next()?, &mut streamed) {
                ((Event::SequenceStart { .. }, _), Some(list)) if list.key == key => {
                    self.items(depth + 1, list.sink)?;
                    Node { line, value: Value::List(Vec::new()) }
                }
                (start, _) => self.node(start, depth)?,
            };
            // The parser gives an absent value the line of whatever comes next.
            if matches!(node.value, Value::Null) {
                node.line = line;
            }
            let is_merge_key = key == "<<" && style == Style::Plain;
            if !is_merge_key {
                members.push(Member { key, line, node });
            } else if let Value::List(maps) = node.value {
                merged.extend(maps);
            } else {
                merged.push(node);
            }
        }
    }

    fn alias(&mut self, anchor_id: usize, line: u32, depth: usize) -> Result<Node<'a>, Problem> {
        // An anchor is recorded at the end of its node, so an alias inside that node finds nothing.
        let anchor = match self.anchors.get(&anchor_id) {
            Some(anchor) if depth + anchor.height <= MAX_DEPTH => anchor,
            _ => return Err(Problem::at(line, "this alias refers to itself, or nests too deeply")),
        };
        let node = Node { line, value: anchor.node.value.clone() };
        self.count_expansion(node.weight(), line)?;
        Ok(node)
    }

    fn count_expansion(&mut self, bytes: usize, line: u32) -> Result<(), Problem> {
        self.expansion += bytes;
        if self.expansion > MAX_EXPANSION {
            return Err(Problem::at(line, "YAML aliases expand beyond the limit of 32 MiB"));
        }
        Ok(())
    }
}

impl Node<'_> {
    fn children(&self) -> impl Iterator<Item = &Self> {
        let (items, members): (&[_], &[_]) = match &self.value {
            Value::List(items) => (items, &[]),
            Value::Map(members) => (&[], members),
            Value::Null | Value::Text(..) => (&[], &[]),
        };
        items.iter().chain(members.iter().map(|member: &Member| &member.node))
    }

    /// About how many bytes of memory a copy of the node takes.
    fn weight(&self) -> usize {
        let text = match &self.value {
            Value::Text(text, _) => text.len(),
            Value::Map(members) => members.iter().map(|member| member.key.len()).sum(),
            Value::Null | Value::List(_) => 0,
        };
        size_of::<Member>() + text + self.children().map(Self::weight).sum::<usize>()
    }

    /// How many levels lie below the node.
    fn height(&self) -> usize {
        self.children().map(|child| 1 + child.height()).max().unwrap_or(0)
    }
}

/// Refuses a key given twice, since one of its values would be lost, then applies `<<` merges.
fn finish_map<'a>(
    mut members: Vec<Member<'a>>,
    merged: Vec<Node<'a>>,
) -> Result<Value<'a>, Problem> {
    let mut seen = HashSet::default();
    for member in &members {
        if !seen.insert(member.key.clone()) {
            let cause = format!("the key {} is given twice", shown(&member.key));
            return Err(Problem::at(member.line, cause));
        }
    }
    for node in merged {
        let Value::Map(defaults) = node.value else {
            return Err(Problem::at(node.line, "`<<` takes a mapping, or a list of them"));
        };
        for member in defaults {
            if seen.insert(member.key.clone()) {
                members.push(member);
            }
        }
    }
    Ok(Value::Map(members))
}

fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start().len()]
}

fn line(span: &Span) -> u32 {
    u32::try_from(span.start.line()).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_no_break_space_after_a_key_is_named() {
        for text in ["a:\n  b:\u{a0}1\n  c: 2\n", "a:\n  - b:\u{a0}1\n", "a: 1\nb:\u{a0}2\nc: 3\n"]
        {
            let problem = Source::new(text).documents(None).unwrap_err();
            assert_eq!((problem.line, &*problem.cause), (Some(2), NO_BREAK_SPACE_CAUSE), "{text}");
        }
        assert!(Source::new("reason: volé lundi\u{a0}:\u{a0}urgent\n").documents(None).is_ok());
    }
}
