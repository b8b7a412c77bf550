//! A condition in CEL.
//!
//! The `cel` crate has no budget for an evaluation. So an expression is short, has no loop within a
//! loop, and builds nothing that grows; and its inputs are small.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use cel::common::ast::{CallExpr, EntryExpr, Expr, IdedExpr, LiteralValue, SourceInfo, operators};
use cel::parser::Parser;
use cel::{Context, Value};

use super::arithmetic;
use super::values::Values;
use crate::state::ledger::remote_name;

const MAX_LENGTH: usize = 1024;
const MAX_DEPTH: u16 = 32;
const FUNCTIONS: &[&str] =
    &["size", "contains", "startsWith", "endsWith", "bool", "double", "int", "string", "type"];
/// The names of types, which a rule may compare with `type(x)`. They are not inputs.
const TYPES: &[&str] = &["bool", "double", "int", "list", "map", "null_type", "string"];

static STANDARD: LazyLock<Context<'static, 'static>> = LazyLock::new(|| {
    let mut context = Context::default();
    arithmetic::declare(&mut context);
    context
});

#[derive(Debug)]
pub struct Expression {
    tree: IdedExpr,
    /// The names that it refers to, each with the column at which it first does.
    pub inputs: BTreeMap<String, usize>,
}

/// What is wrong with an expression, and at which of its characters, from 1.
#[derive(Debug, PartialEq, Eq)]
pub struct Mistake {
    pub column: usize,
    pub problem: String,
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self, Mistake> {
        if text.len() > MAX_LENGTH {
            let problem = format!("it is over {MAX_LENGTH} bytes long; split the rule");
            return Err(Mistake { column: 1, problem });
        }
        let parser = Parser::new().max_recursion_depth(MAX_DEPTH);
        let (mut tree, source) = parser.parse_with_source_info(text).map_err(|mut failure| {
            let error = failure.errors.swap_remove(0);
            let (line, column) = (error.pos.0.max(1) as usize, error.pos.1.max(1) as usize);
            let before: usize = text.lines().take(line - 1).map(|it| it.chars().count() + 1).sum();
            Mistake { column: before + column, problem: explain(&error.msg) }
        })?;
        let mut checker =
            Checker { source, inputs: BTreeMap::new(), bound: Vec::new(), looping: false };
        checker.visit(&mut tree, 0)?;
        Ok(Self { tree, inputs: checker.inputs })
    }

    pub fn test(&self, values: &Values) -> Result<bool, String> {
        let mut scope = STANDARD.new_inner_scope();
        scope.set_variable_resolver(values);
        match scope.resolve(&self.tree).map_err(|error| error.to_string())? {
            Value::Bool(truth) => Ok(truth),
            other => Err(format!("the result is of type {}, not true or false", other.type_of())),
        }
    }
}

/// Adds the fix to what the parser says.
fn explain(message: &str) -> String {
    if message.contains("Recursion limit") {
        return too_deep();
    }
    // After "expecting" comes a list of the grammar's tokens, which helps no user.
    let cause = message.split(" expecting ").next().unwrap_or_default();
    let fix = match cause.split('\'').nth(1).unwrap_or_default().to_lowercase().as_str() {
        "and" | "or" => "write && for and, and || for or",
        "," => "write a fraction with a point, as in 30.5",
        "“" | "”" | "„" | "‘" | "’" => "replace the curly quotes with straight ones",
        token if token.starts_with(['=', '≥', '≤', '≠']) => {
            "compare with ==, !=, <, <=, > or >="
        }
        _ => "write a condition such as temperature > 30",
    };
    format!("{cause}; {fix}")
}

fn too_deep() -> String {
    format!("it is nested over {MAX_DEPTH} deep; split the rule")
}

/// Finds the inputs, refuses constructs of unbounded cost, and puts our arithmetic in place.
struct Checker {
    source: SourceInfo,
    inputs: BTreeMap<String, usize>,
    /// The variables of the loop that it is in.
    bound: Vec<String>,
    looping: bool,
}

impl Checker {
    fn visit(&mut self, node: &mut IdedExpr, depth: u16) -> Result<(), Mistake> {
        let column = self.source.offset_for(node.id).map_or(1, |(start, _)| start as usize + 1);
        let refuse = |problem: &str| Err(Mistake { column, problem: problem.to_owned() });
        if depth > MAX_DEPTH {
            return refuse(&too_deep());
        }
        if let Some([subsystem, rule]) = remote_path(node).as_deref() {
            node.expr = Expr::Ident(remote_name(subsystem, rule));
        }
        let children: Vec<&mut IdedExpr> = match &mut node.expr {
            Expr::Literal(_) => Vec::new(),
            Expr::Ident(name) if self.bound.contains(name) || TYPES.contains(&&**name) => {
                Vec::new()
            }
            Expr::Ident(name) if name == "remote" => {
                return refuse("name a forwarded rule in full, as remote.SUBSYSTEM.RULE");
            }
            Expr::Ident(name) => {
                self.inputs.entry(name.clone()).or_insert(column);
                Vec::new()
            }
            Expr::Select(select) => vec![&mut select.operand],
            Expr::List(list) => list.elements.iter_mut().collect(),
            Expr::Map(map) => map
                .entries
                .iter_mut()
                .filter_map(|entry| match &mut entry.expr {
                    EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                    EntryExpr::StructField(_) => None,
                })
                .flatten()
                .collect(),
            Expr::Call(CallExpr { func_name, target, args }) => {
                let is_operator = func_name.contains(|c: char| !c.is_alphanumeric() && c != '_');
                if let Some(stand_in) = arithmetic::stand_in(func_name) {
                    stand_in.clone_into(func_name);
                } else if !is_operator && !FUNCTIONS.contains(&&**func_name) {
                    let known = FUNCTIONS.join(", ");
                    return refuse(&format!("there is no function {func_name}; there are {known}"));
                }
                target.as_deref_mut().into_iter().chain(args).collect()
            }
            Expr::Comprehension(_) if self.looping => {
                return refuse("a loop cannot be within another; split the rule");
            }
            Expr::Comprehension(each) if matches!(each.accu_init.expr, Expr::List(_)) => {
                return refuse("map and filter are not available; use exists, exists_one or all");
            }
            Expr::Comprehension(each) => {
                self.looping = true;
                self.visit(&mut each.iter_range, depth + 1)?;
                self.bound = vec![each.iter_var.clone(), each.accu_var.clone()];
                for part in [&mut each.loop_cond, &mut each.loop_step, &mut each.result] {
                    self.visit(part, depth + 1)?;
                }
                (self.looping, self.bound) = (false, Vec::new());
                Vec::new()
            }
            Expr::Struct(_) | Expr::Unspecified => {
                return refuse("this is not available in a rule");
            }
        };
        children.into_iter().try_for_each(|child| self.visit(child, depth + 1))
    }
}

/// The steps after `remote` in `remote.a.b`, or in `remote["a"]["b"]`.
fn remote_path(node: &IdedExpr) -> Option<Vec<&str>> {
    let (parent, step) = match &node.expr {
        Expr::Ident(name) => return (name == "remote").then(Vec::new),
        Expr::Select(select) if !select.test => (&*select.operand, select.field.as_str()),
        Expr::Call(call) if call.func_name == operators::INDEX => match &call.args[..] {
            [parent, IdedExpr { expr: Expr::Literal(LiteralValue::String(step)), .. }] => {
                (parent, step.inner())
            }
            _ => return None,
        },
        _ => return None,
    };
    let mut path = remote_path(parent)?;
    path.push(step);
    Some(path)
}
