//! The guardian supervises the root, so that even the root may fail.
//!
//! It also answers questions about the actor tree and ends actors for an operator. It is the right actor
//! for that because it never waits for anything, and so it answers whichever other actor is stuck.

use std::sync::Arc;

use serde::Serialize;

use super::runtime::mailboxes::GuardianCall;
use super::runtime::supervision::{Actor, Context, Reconciler};
use crate::model::reports::actors::Kind;
use crate::model::rpc::{AsJson, EndActor, GetTree, HasActor};

/// Makes the root, at its first start and at every restart.
pub type NewRoot<Root> = Arc<dyn Fn(&mut Context) -> Root + Send + Sync>;

pub struct Guardian<Root>(pub NewRoot<Root>);

impl<Root: Reconciler> Actor for Guardian<Root> {
    type Message = GuardianCall;

    /// Nothing wakes the guardian but its own start.
    async fn wake(&mut self, me: &mut Context<GuardianCall>) -> anyhow::Result<()> {
        let new_root = self.0.clone();
        me.supervise(Kind::Root.as_str(), Kind::Root, move |root| new_root(root)).await?;
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<GuardianCall>,
        call: GuardianCall,
    ) -> anyhow::Result<()> {
        let tree = me.monitor();
        match call {
            GuardianCall::GetTree(call) => {
                let GetTree { search, max_pids } = &call.message;
                let root = tree.view(search, *max_pids).children.pop();
                call.reply(AsJson(root));
            }
            GuardianCall::HasActor(call) => {
                let HasActor(name) = &call.message;
                let is_here = tree.find(name).is_some();
                call.reply(is_here);
            }
            GuardianCall::EndActor(call) => {
                let EndActor { name, by_panic } = &call.message;
                let actor = tree.find(name);
                match &actor {
                    Some(actor) if *by_panic => actor.make_panic(),
                    Some(actor) => actor.kill(),
                    None => {}
                }
                call.reply(actor.is_some());
            }
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {}
}
