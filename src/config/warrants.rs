//! Parses warrant files, and the single warrants that the authority and the CLI handle.

use std::sync::Arc;

use super::fields::{Field, known_keys, suggest};
use super::problem::shown;
use super::scalars::expiry;
use super::yaml::{Json, Member, Node, Source, StreamedList, Style, Value};
use super::{Problem, matcher};
use crate::policy::warrant::{Action, Warrant};

known_keys! { struct FileFields { warrants } }
known_keys! { struct WarrantFields { id, reason, action, expires, r#match } }

#[derive(Debug, Default)]
pub struct WarrantFile {
    pub warrants: Vec<Arc<Warrant>>,
    /// What is valid, but probably not what was meant.
    pub warnings: Vec<Problem>,
}

/// Parses a warrant file. Each warrant records `name` as its source.
pub fn parse(text: &str, name: &str) -> Result<WarrantFile, Problem> {
    let source = Source::new(text);
    let name = Arc::from(name);
    let mut file = WarrantFile::default();
    let mut add = |field: Field<'_>| {
        let warrant = read_warrant(field, &name, &mut file.warnings)?;
        file.warrants.push(Arc::new(warrant));
        Ok(())
    };
    let mut sink = |node: Node<'_>| add(Field::new("warrants", &node));
    let documents = source.documents(Some(StreamedList { key: "warrants", sink: &mut sink }))?;
    if documents.is_empty() {
        return Err(Problem::new("the file is empty; write `warrants: []` to say there are none"));
    }
    for document in &documents {
        let fields: FileFields = Field::new("warrant file", document).fields()?;
        let list = fields.warrants.require()?;
        if list.is_null() {
            return Err(list.error("nothing is there; write `warrants: []` to say there are none"));
        }
        // A streamed list is empty here. An alias, a merged list or a single warrant is not
        // streamed.
        for item in list.items()? {
            add(item)?;
        }
    }
    check_ids_are_unique(&file.warrants)?;
    Ok(file)
}

fn check_ids_are_unique(warrants: &[Arc<Warrant>]) -> Result<(), Problem> {
    let mut lines = foldhash::HashMap::default();
    for warrant in warrants {
        if let Some(first) = lines.insert(&warrant.id, warrant.line) {
            let cause = format!("duplicate id {}: it is also on line {first}", shown(&warrant.id));
            return Err(Problem::at(warrant.line, cause));
        }
    }
    Ok(())
}

/// Parses one warrant in the JSON that the authority takes. Returns the warrant and its warnings.
pub fn parse_one(json: &str) -> Result<(Warrant, Vec<Problem>), Problem> {
    let json = Json::escaped(json);
    let source = Source::json(&json);
    let documents = source.documents(None)?;
    let node = documents.first().ok_or_else(|| Problem::new("there is no warrant"))?;
    let name = Arc::from("issued at the authority");
    let mut warnings = Vec::new();
    let warrant = read_warrant(Field::new("warrant", node), &name, &mut warnings)?;
    Ok((Warrant { line: 0, ..warrant }, warnings))
}

/// Checks a warrant file or a bare warrant, and converts it to the JSON that the authority takes.
/// Every value becomes a string, so that it keeps its spelling. A bare warrant without an id gets
/// `default_id`.
pub fn as_json(text: &str, default_id: Option<&str>) -> Result<Vec<serde_json::Value>, Problem> {
    let source = Source::new(text);
    let mut warrants = Vec::new();
    for Node { line, value } in source.documents(None)? {
        let Value::Map(mut members) = value else {
            return Err(Problem::at(line, "expected a warrant, or `warrants:` and a list of them"));
        };
        if let Some(list) = members.iter().find(|member| member.key == "warrants") {
            // This also refuses any other key next to `warrants`.
            parse(text, "")?;
            match &list.node.value {
                Value::List(items) => warrants.extend(items.iter().map(to_json)),
                Value::Null | Value::Text(..) | Value::Map(_) => warrants.push(to_json(&list.node)),
            }
            continue;
        }
        if let Some(id) = default_id
            && !members.iter().any(|member| member.key == "id")
        {
            let node = Node { line, value: Value::Text(id.to_owned().into(), Style::Quoted) };
            members.push(Member { key: "id".into(), line, node });
        }
        let node = Node { line, value: Value::Map(members) };
        read_warrant(Field::new("warrant", &node), &"".into(), &mut Vec::new())?;
        warrants.push(to_json(&node));
    }
    if warrants.is_empty() {
        return Err(Problem::new("there is no warrant"));
    }
    Ok(warrants)
}

fn to_json(node: &Node<'_>) -> serde_json::Value {
    match &node.value {
        Value::Null => serde_json::Value::Null,
        Value::Text(text, _) => text.as_ref().into(),
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Map(members) => {
            members.iter().map(|member| (member.key.as_ref(), to_json(&member.node))).collect()
        }
    }
}

/// Refuses JSON that gives a key twice. A JSON reader would keep one value and drop a condition.
pub fn check_keys_are_unique(json: &str) -> Result<(), Problem> {
    Source::json(&Json::escaped(json)).documents(None)?;
    Ok(())
}

fn read_warrant(
    field: Field<'_>,
    source: &Arc<str>,
    warnings: &mut Vec<Problem>,
) -> Result<Warrant, Problem> {
    let fields: WarrantFields = field.fields()?;
    Ok(Warrant {
        id: fields.id.require()?.parse(id)?,
        // A reason decides nothing, so a blank or malformed reason does not stop the warrant.
        reason: fields.reason.get().and_then(|reason| reason.text().ok()).map(Box::from),
        action: fields.action.parse(action)?.unwrap_or(Action::Revoke),
        expires: fields.expires.parse(expiry)?,
        predicate: matcher::read(fields.r#match.require()?, warnings)?,
        source: source.clone(),
        line: field.line(),
        issued_by: None,
        by_operator: false,
    })
}

fn id(text: &str) -> Result<Box<str>, &'static str> {
    if text.len() > 200 || text.contains(char::is_control) {
        return Err("an id is one line of at most 200 bytes");
    }
    Ok(text.into())
}

pub fn action(text: &str) -> Result<Action, String> {
    let found = Action::ALL.into_iter().find(|action| action.name().eq_ignore_ascii_case(text));
    found.ok_or_else(|| suggest(text, &Action::ALL.map(Action::name)))
}
