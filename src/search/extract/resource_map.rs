//! Derives from a resource map what it says of other objects: its members, which of them documents
//! which, what they are part of, and their provenance.

use std::collections::BTreeSet;

use super::rdf::{self, Predicate, Resource, Statements};
use super::utf8::Chunks;
use crate::search::fields::Field;
use crate::search::relations::StatedRelations;
use crate::types::Pid;

const MAX_RELATION_BYTES: usize = 32 << 20;
/// Executions multiply their inputs by their programs, so the work has a limit of its own.
const MAX_STEPS: usize = 4_000_000;
const ORE_TERMS: &str = "http://www.openarchives.org/ore/terms/";

type Outcome = Result<(), String>;

/// The fields that say how an input or an output relates to an execution.
struct DataRole {
    execution: Field,
    program: Field,
    user: Field,
    /// The program's field that names the data.
    of_program: Field,
}

const INPUT: DataRole = DataRole {
    execution: Field::UsedByExecution,
    program: Field::UsedByProgram,
    user: Field::UsedByUser,
    of_program: Field::Used,
};

const OUTPUT: DataRole = DataRole {
    execution: Field::GeneratedByExecution,
    program: Field::GeneratedByProgram,
    user: Field::GeneratedByUser,
    of_program: Field::Generated,
};

struct MapReader<'a> {
    map: &'a Pid,
    statements: &'a Statements,
    relations: StatedRelations,
    steps: usize,
}

pub fn resource_map(map: &Pid, chunks: Chunks<'_>) -> Result<StatedRelations, String> {
    let statements = rdf::read(chunks)?;
    let relations = StatedRelations::default();
    let mut reader = MapReader { map, statements: &statements, relations, steps: 0 };
    reader.read_members()?;
    if reader.relations.by_target.is_empty() {
        return Err("it aggregates no object that has an identifier".into());
    }
    reader.read_parts()?;
    reader.read_provenance()?;
    Ok(reader.relations)
}

impl MapReader<'_> {
    fn step(&mut self) -> Outcome {
        self.steps += 1;
        if self.steps > MAX_STEPS || self.relations.bytes > MAX_RELATION_BYTES {
            return Err("it is too large to index: its links take over 32 MiB".into());
        }
        Ok(())
    }

    /// Adds the name of `value` to a field of `target`, if `target` has an identifier.
    fn relate(&mut self, target: Resource, field: Field, value: Resource) -> Outcome {
        if let Some(pid) = self.statements.pid(target)
            && let Some(name) = self.statements.name(value)
        {
            self.relations.add(pid, field, name);
        }
        self.step()
    }

    fn read_members(&mut self) -> Outcome {
        let statements = self.statements;
        let mut members = BTreeSet::new();
        members.extend(statements.pairs(Predicate::Aggregates).map(|(_, member)| member));
        members.extend(statements.pairs(Predicate::IsAggregatedBy).map(|(member, _)| member));
        members.retain(|member| statements.pid(*member).is_some());
        for pid in members.iter().filter_map(|member| statements.pid(*member)) {
            self.relations.add(pid, Field::ResourceMap, self.map.as_str());
        }

        let mut pairs = BTreeSet::from_iter(statements.pairs(Predicate::Documents));
        let reversed = statements.pairs(Predicate::IsDocumentedBy);
        pairs.extend(reversed.map(|(data, metadata)| (metadata, data)));
        for (metadata, data) in pairs {
            if members.contains(&metadata) && members.contains(&data) {
                self.relate(metadata, Field::Documents, data)?;
                self.relate(data, Field::IsDocumentedBy, metadata)?;
            }
        }
        Ok(())
    }

    fn read_parts(&mut self) -> Outcome {
        let statements = self.statements;
        for (part, whole) in statements.pairs(Predicate::IsPartOf) {
            self.relate(part, Field::IsPartOf, whole)?;
        }
        for (whole, part) in statements.pairs(Predicate::HasPart) {
            // A whole without an identifier is usually the one that the part names, spelt otherwise.
            let names_its_whole = statements.objects(part, Predicate::IsPartOf).next().is_some();
            if statements.pid(whole).is_some() || !names_its_whole {
                self.relate(part, Field::IsPartOf, whole)?;
            }
        }
        Ok(())
    }

    fn read_provenance(&mut self) -> Outcome {
        let statements = self.statements;
        for (resource, class) in statements.pairs(Predicate::Type) {
            // The map and its aggregation are typed too, but a map adds nothing to itself.
            if !statements.name(class).is_some_and(|name| name.starts_with(ORE_TERMS)) {
                self.relate(resource, Field::InstanceOfClass, class)?;
            }
        }
        for (derived, source) in statements.pairs(Predicate::WasDerivedFrom) {
            self.relate(derived, Field::WasDerivedFrom, source)?;
            self.relate(source, Field::HasDerivations, derived)?;
        }
        for (later, earlier) in statements.pairs(Predicate::WasInformedBy) {
            self.relate(later, Field::WasInformedBy, earlier)?;
        }
        for (execution, input) in statements.pairs(Predicate::Used) {
            self.relate_data(input, execution, &INPUT)?;
        }
        for (output, execution) in statements.pairs(Predicate::WasGeneratedBy) {
            self.relate_data(output, execution, &OUTPUT)?;
        }
        for (execution, association) in statements.pairs(Predicate::QualifiedAssociation) {
            for program in statements.objects(association, Predicate::HadPlan) {
                self.relate(program, Field::WasExecutedByExecution, execution)?;
                for user in statements.objects(association, Predicate::Agent) {
                    self.relate(program, Field::WasExecutedByUser, user)?;
                }
            }
        }
        Ok(())
    }

    /// Relates an input or an output to its execution, and to that execution's program and user.
    fn relate_data(&mut self, data: Resource, execution: Resource, role: &DataRole) -> Outcome {
        let statements = self.statements;
        self.relate(data, role.execution, execution)?;
        for association in statements.objects(execution, Predicate::QualifiedAssociation) {
            self.step()?;
            for user in statements.objects(association, Predicate::Agent) {
                self.relate(data, role.user, user)?;
            }
            for program in statements.objects(association, Predicate::HadPlan) {
                self.relate(program, role.of_program, data)?;
                self.relate(data, role.program, program)?;
                for part in statements.objects(program, Predicate::HasSubProgram) {
                    self.relate(data, role.program, part)?;
                }
            }
        }
        Ok(())
    }
}
