//! Signed requests a second through a real manager's gateway. Each is from a random user of the
//! company, for a file of 1 KiB, and is answered once its nonce and audit record are on disk.

use std::time::Instant;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::{
    company::{Company, Node, USERS, user_key},
    load::{self, Client},
    measure::{self, agree, medians},
    site::Site,
    table::{
        self,
        Figure::{PerSecond, Seconds},
        Target,
    },
};

const CONNECTIONS: usize = 256;
const ROUNDS: usize = 5;

pub fn run() -> Result<()> {
    let (company, site) = (Company::new(USERS)?, Site::new()?);
    company.store(&site.wallet)?;
    let manager = site.manager(&company.key, &company.role(Node::WANTED)?)?;
    let (users, gateway) = (company.users(true), manager.gateway);
    let manager_cpu = || measure::process_cpu(manager.process.0.id());
    let records = || site.wallet.read(|it| it.audit_head()).map(|it| it.number);
    let [rate, ceiling, cpu, verify] = medians(ROUNDS, |_| {
        let sign = |user: &usize| load::request(gateway, &user_key(*user)?);
        let requests: Vec<_> = users.par_iter().map(sign).collect::<Result<_>>()?;
        let (first, recorded) = (requests[0].clone(), records()?);
        let verify = measure::verify_strict(measure::cores())?;

        let (own, served, start) = (measure::thread_cpu(), manager_cpu()?, Instant::now());
        load::flood(gateway, requests, CONNECTIONS)?;
        // Each request has a permit, and an answer that is recorded afterwards.
        let (wanted, flooded) = (recorded + 2 * users.len() as u64, Instant::now());
        while records()? < wanted && flooded.elapsed().as_secs() < 10 {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        let (took, count) = (start.elapsed().as_secs_f64(), users.len() as f64);
        let (own, served) = (measure::thread_cpu() - own, manager_cpu()? - served);

        let recorded = records()?;
        ensure!(
            recorded == wanted,
            "the audit log has {recorded} of {wanted}"
        );
        let replayed = Client::connect(gateway)?.send(&first)?;
        ensure!(replayed == 401, "a replay was answered with {replayed}");
        let cores_left = measure::cores() as f64 - own / took;
        Ok([count / took, cores_left / verify, served / count, verify])
    })?;
    let mut client = Client::connect(gateway)?;
    for user in company.users(false).into_iter().take(CONNECTIONS) {
        agree("the gateway", client.permits(&user_key(user)?)?, false)?;
    }
    let (work, ceiling) = ("signed requests through the gateway", PerSecond(ceiling));
    table::compare(
        work,
        PerSecond(rate),
        ("ceiling", ceiling),
        Target::AtLeast(0.5),
    );
    let (work, verify) = ("the manager's CPU for each", Seconds(verify));
    table::compare(work, Seconds(cpu), ("verify_strict", verify), Target::None);
    Ok(())
}
