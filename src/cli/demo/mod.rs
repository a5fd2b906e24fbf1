//! `d1cn demo` runs a whole federation on loopback and shows its work. It approves four Member
//! Nodes, follows their objects until each has three copies, then damages a copy and waits for the
//! repair.

mod processes;

use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use indicatif::MultiProgress;

use super::output::{line, progress_bar};
use super::serve;
use crate::model::event::EventKind;
use crate::model::record::Safety;
use crate::model::reports::cluster::ClusterReport;
use crate::model::reports::nodes::NodeReport;
use crate::model::reports::objects::ObjectReport;
use crate::model::reports::status::Status;
use crate::model::work::Lane;
use crate::types::{BaseUrl, Pid, ReplicaStatus, url};
use processes::Processes;

/// With no progress for this long, the demo has failed. Large files get longer.
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// Where it keeps all its state [default: a temporary folder, removed at the end]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Publish a copy of this folder instead of the samples
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// Run the Coordinating Node as this many processes
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=7))]
    hosts: u8,
    /// Stop once every policy is met, and fail if that does not happen
    #[arg(long)]
    exit: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let stop = serve::stop_signal(&serve::Options { stop_with_stdin: false })?;
    // A temporary folder is removed when its guard is dropped, after the hosts have stopped.
    let temporary;
    let dir = match &options.dir {
        Some(dir) => dir.as_path(),
        None => {
            temporary = tempfile::Builder::new().prefix("d1cn-demo-").tempdir()?;
            temporary.path()
        }
    };
    let mut demo = Processes::new(std::path::absolute(dir)?);
    let script = stop.run_until_cancelled(async {
        demo.set_up(options.files.as_deref(), options.hosts).await?;
        demonstrate(&demo).await?;
        if !options.exit {
            suggest(&demo).await?;
            std::future::pending::<()>().await;
        }
        Ok(())
    });
    let outcome = script.await;
    demo.shut_down().await;
    match outcome {
        Some(outcome) => outcome,
        None if options.exit => bail!("stopped before every policy was met"),
        None => Ok(()),
    }
}

/// What one poll found.
struct Observation<T> {
    /// Any change in this counts as progress.
    state: T,
    is_done: bool,
}

/// Polls until `observe` says that it is done, and fails if there is no progress for too long.
async fn watch<T: PartialEq>(
    demo: &Processes,
    what: &str,
    mut observe: impl AsyncFnMut() -> anyhow::Result<Observation<T>>,
) -> anyhow::Result<()> {
    let mut last_state = None;
    let mut last_progress = Instant::now();
    loop {
        let mut trouble = None;
        match observe().await {
            Ok(Observation { is_done: true, .. }) => return Ok(()),
            Ok(Observation { state, .. }) => {
                if last_state.as_ref() != Some(&state) {
                    last_state = Some(state);
                    last_progress = Instant::now();
                }
            }
            Err(cause) => trouble = Some(cause),
        }
        if last_progress.elapsed() > STEP_TIMEOUT + demo.allowance {
            let cause = trouble.map_or(String::new(), |cause| format!(" ({cause})"));
            bail!("gave up waiting for {what}{cause}; run with --dir to keep the logs in it");
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn demonstrate(demo: &Processes) -> anyhow::Result<()> {
    let began = Instant::now();
    wait_for_registrations(demo).await?;
    approve_nodes(demo).await?;
    let total = demo.members.iter().map(|member| member.originals() as u64).sum();
    follow_replication(demo, total).await?;
    line(format_args!(
        "All {total} objects have three verified copies on three nodes, after {:.1} s.",
        began.elapsed().as_secs_f32()
    ));
    corrupt_and_heal(demo).await
}

async fn wait_for_registrations(demo: &Processes) -> anyhow::Result<()> {
    watch(demo, "the nodes to register", async || {
        let nodes: Vec<NodeReport> = demo.get("/api/nodes", &[]).await?;
        // A node that an earlier run registered at another address has only proposed this one.
        let is_known = |url: &BaseUrl| {
            nodes.iter().any(|node| {
                node.base_url == *url
                    || node.proposed.as_ref().is_some_and(|new| new.base_url == *url)
            })
        };
        let is_done = demo.members.iter().all(|member| is_known(&member.node().base_url));
        Ok(Observation { state: (), is_done })
    })
    .await
}

/// Approves each node, and has it harvested at once.
async fn approve_nodes(demo: &Processes) -> anyhow::Result<()> {
    for member in &demo.members {
        for action in ["approve", "harvest"] {
            demo.act(&format!("/api/node/{action}"), &[("id", Some(member.node().id.as_str()))])
                .await?;
        }
        line(format_args!(
            "Approved {} at {}, with {} objects.",
            member.node().id,
            member.node().base_url,
            member.originals()
        ));
    }
    Ok(())
}

/// Shows the progress until all `total` objects are safe and every copy is verified.
async fn follow_replication(demo: &Processes, total: u64) -> anyhow::Result<()> {
    let wanted = 2 * total;
    let bars = MultiProgress::new();
    let harvested_bar = bars.add(progress_bar("harvested", total));
    let copied_bar = bars.add(progress_bar("copied", wanted));
    let verified_bar = bars.add(progress_bar("verified", wanted));
    let mut printed_at: Option<Instant> = None;
    watch(demo, "every policy to be met", async || {
        let status: Status = demo.get("/api/status", &[]).await?;
        let nodes: Vec<NodeReport> = demo.get("/api/nodes", &[]).await?;
        let harvested = status.objects.total;
        let verified = nodes.iter().map(|node| node.replicas).sum::<u64>().min(wanted);
        let copied = (verified + status.backlog.get(&Lane::Verify).unwrap_or(&0)).min(wanted);
        let is_done = status.objects.safe >= total && status.audit.never_verified == 0;
        harvested_bar.set_position(harvested);
        copied_bar.set_position(copied);
        verified_bar.set_position(verified);
        // Without a terminal there are no bars, so a line is printed each second and at the end.
        let is_line_due = is_done || printed_at.is_none_or(|at| at.elapsed().as_secs() >= 1);
        if harvested_bar.is_hidden() && is_line_due {
            printed_at = Some(Instant::now());
            let copies = format!("copied {copied}/{wanted}, verified {verified}/{wanted}");
            line(format_args!("harvested {harvested}/{total}, {copies}"));
        }
        Ok(Observation {
            state: [harvested, copied, verified, status.audit.never_verified],
            is_done,
        })
    })
    .await?;
    for bar in [&harvested_bar, &copied_bar, &verified_bar] {
        bar.abandon();
    }
    line("");
    Ok(())
}

fn flip_first_byte(path: &Path) -> std::io::Result<()> {
    let mut file = std::fs::File::options().read(true).write(true).open(path)?;
    let mut byte = [0];
    file.read_exact(&mut byte)?;
    file.rewind()?;
    file.write_all(&[!byte[0]])
}

async fn explain(demo: &Processes, pid: &Pid) -> anyhow::Result<ObjectReport> {
    demo.get("/api/object", &[("pid", Some(pid.as_str()))]).await
}

/// Damages one replica, asks for an audit, and prints the object's events until it is safe again.
async fn corrupt_and_heal(demo: &Processes) -> anyhow::Result<()> {
    let Some(pid) = demo.example() else { return Ok(()) };
    let copies = explain(demo, &pid).await?.explanation.copies;
    let holder = demo.members.iter().find(|member| {
        let is_completed = copies
            .iter()
            .any(|copy| copy.node == member.node().id && copy.status == ReplicaStatus::Completed);
        is_completed && member.replica_path(&pid).exists()
    });
    let Some(holder) = holder else { return Ok(()) };
    let victim = &holder.node().id;
    flip_first_byte(&holder.replica_path(&pid))?;
    line(format_args!("Flipped a byte of {pid} on {victim}'s disk, and asked for an audit."));
    let events_before = explain(demo, &pid).await?.history.len();
    demo.act("/api/object/audit", &[("pid", Some(pid.as_str()))]).await?;
    let mut events_printed = events_before;
    watch(demo, "the bad copy to be replaced", async || {
        let ObjectReport { explanation, history } = explain(demo, &pid).await?;
        for event in history.iter().skip(events_printed) {
            if let Some(node) = &event.node {
                line(format_args!("  {:20} {node} {}", event.event, event.detail));
            }
        }
        events_printed = history.len();
        let was_replaced =
            history.iter().skip(events_before).any(|it| it.event == EventKind::CopyVerified);
        let is_done = was_replaced && explanation.safety == Safety::Safe;
        Ok(Observation { state: events_printed, is_done })
    })
    .await?;
    line("The bad copy was found and replaced.");
    Ok(())
}

/// The text as one word for a shell.
fn quoted(text: impl std::fmt::Display) -> String {
    let text = text.to_string();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-:%".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Prints commands to try against the running demo.
async fn suggest(demo: &Processes) -> anyhow::Result<()> {
    let leader = demo.get::<ClusterReport>("/api/cluster", &[]).await?.leader;
    let leading = demo.hosts.iter().find(|host| Some(&host.name) == leader.as_ref());
    let followers: Vec<_> =
        demo.hosts.iter().filter(|host| Some(&host.name) != leader.as_ref()).collect();
    // The commands go to a follower if there is one, since one suggestion is to kill the leader.
    let host = followers.first().copied().or(leading).context("no host runs")?;
    let d1cn = format!(
        "{} -c {}",
        quoted(std::env::current_exe()?.display()),
        quoted(host.config.display())
    );
    line("");
    line(format_args!("The console: {}", host.remote()?.console_link()));
    line("Worth trying, in another terminal:");
    for command in ["status", "tree", "node list", "actor restart planner"] {
        line(format_args!("  {d1cn} {command}"));
    }
    if let Some(pid) = demo.example() {
        line(format_args!("  {d1cn} object explain {}", quoted(&pid)));
        let ca = quoted(demo.dir.join("ca.crt").display());
        let pid = url::encode(pid.as_str());
        line(format_args!("  curl -L --cacert {ca} {}/v2/resolve/{pid}", host.base_url));
        line(format_args!(
            "  curl --cacert {ca} '{}/v2/query/solr/?q=snow+OR+soil&fl=id,title&wt=json'",
            host.base_url
        ));
    }
    line(format_args!("  cp SOME_FILE {}", quoted(demo.files_of(0).display())));
    // With fewer than two followers, no majority would be left.
    if followers.len() >= 2
        && let Some(leading) = leading
        && let Some(id) = leading.process.id()
    {
        line(format_args!("{} leads. Kill it, and see another take over:", leading.name));
        line(format_args!("  kill -9 {id}; sleep 3; {d1cn} cluster status"));
    }
    line("Ctrl-C stops the demo.");
    Ok(())
}
