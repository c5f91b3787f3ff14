// The security agent for kamailio.cfg: it follows each dialog and reports it to scaca's manager.
// Kamailio's app_jsdt runs it as ECMAScript 5, a copy in each process. Shared state is in htables.

var MANAGER_WAIT_MS = 3000;
var ACK_SECONDS = 32;
var SILENCE_SECONDS = 45;
var TICKS_PER_PROBE = 5;
var DIALOGS_PER_RENEWAL = 500;
// Whoever sends one of these in answer to a probe may be a proxy that cannot reach the phone.
var NO_SIGN_OF_LIFE = [403, 404, 407, 408, 410, 477, 478, 480, 482, 483, 502, 503, 504];
var OTHER = { caller: "callee", callee: "caller" };

// ---- What kamailio.cfg calls

function onRegister() {
  var phone = "aware " + pv("$var(user)") + " " + contact();
  if (hasFeatureTag()) put("marks", phone, true);
  else remove("marks", phone);
}

function chooseServer() {
  words(setting("routes")).forEach(function (route) {
    var at = route.indexOf("=");
    if (route.slice(0, at) === pv("$rd").toLowerCase()) KSR.pv.sets("$du", "sip:" + route.slice(at + 1));
  });
}

function onInvite() {
  var user = pv("$var(user)"), owner = pv("$var(owner)");
  var dialled = owner !== "" && pv("$tU") === owner && pv("$td").toLowerCase() === setting("domain");
  var call = {
    dialog: { call_id: pv("$ci"), from_tag: pv("$ft") },
    caller: { address: user ? ownAddress(user) : pv("$fu"), local: user !== "" },
    callee: { address: dialled ? ownAddress(owner) : pv("$tu"), local: dialled },
    owner: owner,
    late: !hasSdp(),
    replaces: replaces()
  };
  meet(call.caller, user !== "", recordRoute());
  call.caller.announcement = announcement();
  announceFor(call, "caller");
  // A caller can work out Kamailio's branch, and so answer her own INVITE in the callee's name.
  // She never sees this Via parameter.
  call.secret = pv("$uuid(r)");
  KSR.pv.sets("$xavp(via=>scaca)", call.secret);
  put("passing", call.secret, call);
}

function onBranch() {
  var call = get("passing", pv("$xavp(via=>scaca)"));
  call.callee.stock = call.owner !== "" && !get("marks", "aware " + call.owner + " " + pv("$ru"));
  editSdp(call, "caller");
}

function onCancel() {
  put("passing", JSON.stringify([pv("$ci"), pv("$ft")]), "cancelled");
}

function onRefused() {
  remove("passing", pv("$xavp(via=>scaca)"));
}

function inDialog() {
  var found = findDialog();
  if (!found) return;
  var call = found.call, side = found.sender, method = pv("$rm");
  KSR.pv.sets("$du", call[OTHER[side]].hop);
  KSR.pv.sets("$var(verdict)", "relay");
  orEnd(call, function () {
    if (method === "BYE") return close(call);
    if (method === "NOTIFY" && side === "caller") return onNotify(call);
    if (["INVITE", "UPDATE", "PRACK", "ACK"].indexOf(method) < 0) return;
    hear(call, side);
    if (method === "ACK" && side === "caller" && call.answered && !call.acknowledged) {
      call.acknowledged = true;
      if (call.late) open(call);
    }
    save(call);
  });
}

function onReply() {
  var status = KSR.pv.get("$rs"), method = pv("$rm");
  var secret = /;scaca=([0-9a-f-]{36})/.exec(pv("$hdr(Via)").split(",")[0]);
  if (status === 100 || status >= 300 || pv("$tt") === "") return;
  if (secret && method === "INVITE") return onInviteAnswered(secret[1], status);
  var found = ["INVITE", "UPDATE", "PRACK"].indexOf(method) >= 0 && findDialog();
  if (!found) return;
  orEnd(found.call, function () {
    hear(found.call, OTHER[found.sender]);
    save(found.call);
  });
}

// Probes are sent without a transaction, so their answers come here.
function onStrayReply() {
  var probe = /;branch=z9hG4bK\.probe\.([0-9a-f-]{36})/.exec(pv("$hdr(Via)"));
  var found = probe && findDialog(), status = KSR.pv.get("$rs");
  if (!found || found.call[OTHER[found.sender]].secret !== probe[1]) return;
  if (status >= 200 && NO_SIGN_OF_LIFE.indexOf(status) < 0) put("marks", probe[1], status === 481 ? "gone" : now());
}

var ticks = 0, nextRenewal = 0;

function onTick() {
  ticks++;
  var leased = values("calls").filter(watch).filter(function (call) {
    return call.leased && !hasEnded(call.dialog);
  });
  if (Date.now() >= nextRenewal) renew(leased.map(function (call) { return call.dialog; }));
  values("unsent").every(sendEnded);
}

// ---- A dialog's life

function onInviteAnswered(secret, status) {
  var invite = get("passing", secret);
  if (!invite || invite.dialog.call_id !== pv("$ci") || invite.dialog.from_tag !== pv("$ft")) return;
  var taken = invite.taken;
  if (status >= 200 && !taken) put("passing", secret, merged({ taken: true }, invite));
  invite.dialog.to_tag = pv("$tt");
  var call = load(invite.dialog) || invite;
  // Another INVITE may bear the same Call-ID and tag. Its callee does not answer for this one's.
  if (call.secret !== secret) return;
  if (!call.answered && !call.over) {
    var routes = recordRoute(), own = ";agent=" + setting("domain");
    var ours = routes.map(function (it) { return it.indexOf(own) >= 0; }).indexOf(true);
    meet(call.callee, call.owner !== "", routes.slice(0, Math.max(ours, 0)).reverse());
  }
  orEnd(call, function () {
    hear(call, "callee");
    if (status >= 200 && !call.answered && !call.over) {
      call.answered = now();
      // Only the first answer shares, or a callee could answer again after the caller has hung up.
      call.surplus = taken;
      if (!call.late) open(call);
    }
    save(call);
  });
}

// Notes how to reach the party who sent this message. `direct` says that it is a phone of ours.
function meet(party, direct, route) {
  party.hop = pv("$sut");
  party.socket = pv("$RAu").slice("sip:".length).split(";")[0];
  party.target = contact();
  party.route = route;
  party.stock = direct && !hasFeatureTag() && !announcement();
  party.secret = pv("$uuid(r)");
}

// Takes in a message from `side` that may carry SDP.
function hear(call, side) {
  var party = call[side], heard = announcement();
  party.target = contact() || party.target;
  if (heard && heard !== party.announcement) {
    party.announcement = heard;
    if (call.leased) report(call, { event: "reannounced", side: side, announcement: heard });
  }
  if (hasSdp()) announceFor(call, side);
  editSdp(call, side);
}

function open(call) {
  if (call.over || call.surplus || !(call.caller.local || call.callee.local)) return;
  if (get("passing", JSON.stringify([call.dialog.call_id, call.dialog.from_tag]))) return;
  var party = function (it) { return { address: it.address, local: it.local, announcement: it.announcement }; };
  call.leased = true;
  report(call, { event: "answered", caller: party(call.caller), callee: party(call.callee), replaces: call.replaces });
}

function onNotify(call) {
  if (!/^conference\s*(;|$)/i.test(pv("$hdr(Event)") || pv("$hdr(o)"))) return;
  if (!/ conference=/.test(call.caller.announcement || "")) return;
  if (call.callee.stock) KSR.pv.sets("$var(verdict)", "answer");
  if (call.leased) report(call, { event: "seats", seats: readSeats(pv("$rb")) });
}

// The dialog is kept a little longer, for a BYE that is sent again.
function close(call) {
  call.over = true;
  save(call);
  remove("calls", key(call.dialog));
  if (call.leased) end(call.dialog);
  if (call.leased) sendEnded(call.dialog);
}

// A message that cannot be followed may have been one that takes rights away.
function orEnd(call, follow) {
  try {
    follow();
  } catch (error) {
    KSR.err("scaca: the session of " + key(call.dialog) + " is ended: " + error + "\n");
    end(call.dialog);
    sendEnded(call.dialog);
  }
}

// Probes the phones when it is the call's turn. Gives whether the call is alive.
function watch(call) {
  var dead = !call.acknowledged && now() - call.answered > ACK_SECONDS;
  Object.keys(OTHER).forEach(function (side) {
    var heard = get("marks", call[side].secret) || call.answered;
    dead = dead || heard === "gone" || now() - heard > SILENCE_SECONDS;
    if (!dead && call.acknowledged && (ticks + call.answered) % TICKS_PER_PROBE === 0) probe(call, side);
  });
  if (dead) remove("calls", key(call.dialog));
  if (dead && call.leased) end(call.dialog);
  return !dead;
}

// Phones answer OPTIONS after a call has ended, but not INFO. CSeq 0 puts no later request out of order.
function probe(call, side) {
  var party = call[side], transport = /;transport=(\w+)/.exec(party.hop);
  var name = function (whose) {
    return "<" + call[whose].address + ">;tag=" + call.dialog[whose === "caller" ? "from_tag" : "to_tag"];
  };
  var lines = [
    "INFO " + (party.target || party.address) + " SIP/2.0",
    "Via: SIP/2.0/" + (transport ? transport[1].toUpperCase() : "UDP") + " " + party.socket +
      ";branch=z9hG4bK.probe." + party.secret + "." + ticks + ";rport"
  ].concat(party.route.map(function (it) { return "Route: " + it; }), [
    "Max-Forwards: 70",
    "From: " + name(OTHER[side]),
    "To: " + name(side),
    "Call-ID: " + call.dialog.call_id,
    "CSeq: 0 INFO",
    "Content-Length: 0"
  ]);
  KSR.corex.send_data(party.hop, lines.join("\r\n") + "\r\n\r\n");
}

// ---- The manager

function report(call, event) {
  if (hasEnded(call.dialog)) return;
  var receipt = post("/v1/events", merged(event, call.dialog));
  if (!receipt || receipt.unknown.length > 0) end(call.dialog);
}

// Stops the renewals, and leaves `ended` for the timer to send.
function end(dialog) {
  put("marks", key(dialog), "ended");
  put("unsent", key(dialog), dialog);
}

// Asking keeps the mark from expiring while its call lasts.
function hasEnded(dialog) {
  var ended = get("marks", key(dialog));
  if (ended) put("marks", key(dialog), ended);
  return Boolean(ended);
}

function sendEnded(dialog) {
  var receipt = post("/v1/events", merged({ event: "ended" }, dialog));
  if (receipt) remove("unsent", key(dialog));
  return Boolean(receipt);
}

function renew(dialogs) {
  var began = Date.now();
  for (var at = 0; at < dialogs.length; at += DIALOGS_PER_RENEWAL) {
    var receipt = post("/v1/events", { event: "alive", dialogs: dialogs.slice(at, at + DIALOGS_PER_RENEWAL) });
    nextRenewal = receipt ? began + receipt.lease_seconds * 1000 / 4 : 0;
    if (receipt) receipt.unknown.forEach(end);
  }
}

// Gets an announcement for a local party who has made none. It is asked for once.
function announceFor(call, side) {
  var party = call[side];
  if (!party.local || party.announcement || party.added !== undefined) return;
  var binding = merged({ caller: call.caller.address, callee: call.callee.address }, call.dialog);
  if (side === "caller") delete binding.to_tag;
  var answer = post("/v1/announcements", binding);
  party.added = answer ? answer.announcement : "";
}

// Stays with one manager until it fails. Gives its answer, or null.
function post(path, body) {
  var managers = words(setting("managers")), first = get("marks", "manager") || 0, began = Date.now();
  var token = String(KSR.corex.file_read(setting("token_file"))).trim();
  var headers = "Content-Type: application/json\r\nAuthorization: Bearer " + token;
  for (var tried = 0; tried < managers.length && Date.now() - began < MANAGER_WAIT_MS; tried++) {
    var url = managers[(first + tried) % managers.length] + path;
    KSR.pv.sets("$var(answer)", "");
    var status = KSR.http_client.query_post_hdrs(url, JSON.stringify(body), headers, "$var(answer)");
    if (status === 200) return JSON.parse(pv("$var(answer)"));
    KSR.warn("scaca: " + url + " gave " + status + " " + pv("$var(answer)") + "\n");
    if (status >= 400 && status < 500) break;
    put("marks", "manager", (first + tried + 1) % managers.length);
  }
  return null;
}

// ---- The message in hand

function editSdp(call, speaker) {
  var added = call[speaker].added;
  if (!hasSdp()) return;
  if (call[OTHER[speaker]].stock) {
    if (announcement()) KSR.textops.replace_body_all("^a=drbac:[^\n]*\n", "");
  } else if (added && !announcement() && KSR.textops.search_body("^m=application .*dR?BAC") < 0) {
    KSR.textops.search_append_body("^t=[^\n]*\n([rtz]=[^\n]*\n)*", "a=drbac:" + added + "\r\n");
  }
}

function hasSdp() {
  return KSR.textops.has_body() > 0 && KSR.textops.search_body("^v=0") > 0;
}

function announcement() {
  return hasSdp() && pv("$(rb{line.sw,a=drbac:})").slice("a=drbac:".length).trim() || undefined;
}

function contact() {
  var value = pv("$ct").replace(/^\s*"(\\.|[^"\\])*"/, ""), uri = /<([^>\s]*)>/.exec(value) || /^\s*([^;,\s]*)/.exec(value);
  return uri[1];
}

function hasFeatureTag() {
  return /;\s*\+drbac\b/i.test(pv("$ct"));
}

function recordRoute() {
  var routes = [];
  for (var at = 0, count = KSR.pv.get("$hdrc(Record-Route)"); at < count; at++) {
    KSR.pv.seti("$var(at)", at);
    routes = routes.concat(pv("$(hdr(Record-Route)[$var(at)])").match(/<[^>]*>/g) || []);
  }
  return routes;
}

function replaces() {
  var value = pv("$hdr(Replaces)");
  var from = /;\s*from-tag\s*=\s*([^;\s]+)/i.exec(value), to = /;\s*to-tag\s*=\s*([^;\s]+)/i.exec(value);
  return from && to ? { call_id: value.split(";")[0].trim(), from_tag: from[1], to_tag: to[1] } : undefined;
}

// The manager checks each seat's signature, so the one danger here is to miss a seat.
function readSeats(xml) {
  var seats = [], user = {}, tags = /<(?:[\w.-]+:)?(user|seat)((?:\s+[\w.:-]+\s*=\s*(?:"[^"<]*"|'[^'<]*'))*)\s*\/?>/g, tag;
  while ((tag = tags.exec(xml))) {
    var it = attributes(tag[2]);
    if (tag[1] === "user") user = it;
    else seats.push({
      address: user.entity,
      dialog: { call_id: it["call-id"], from_tag: it["from-tag"], to_tag: it["to-tag"] },
      version: Number(it.version),
      present: JSON.parse(it.present),
      announcement: it.announcement,
      signature: it.signature
    });
  }
  var whole = xml === "" || /conference-info\s*>\s*$/.test(xml);
  if (!whole || seats.length !== (xml.match(/[<:]seat\s/g) || []).length) throw new Error("its seats cannot be read");
  return seats;
}

function attributes(text) {
  var named = { lt: "<", gt: ">", amp: "&", quot: '"', apos: "'" }, all = {};
  text.replace(/([\w.:-]+)\s*=\s*("[^"]*"|'[^']*')/g, function (_, name, quoted) {
    all[name] = quoted.slice(1, -1).replace(/&(#?)(\w+);/g, function (_, numeric, code) {
      return numeric ? String.fromCharCode(Number("0" + code)) : named[code];
    });
  });
  return all;
}

// Gives the message's dialog, and the side that From names.
function findDialog() {
  var call = load({ call_id: pv("$ci"), from_tag: pv("$ft"), to_tag: pv("$tt") });
  if (call) return { call: call, sender: "caller" };
  call = load({ call_id: pv("$ci"), from_tag: pv("$tt"), to_tag: pv("$ft") });
  return call && { call: call, sender: "callee" };
}

// ---- Shared state

function key(dialog) { return JSON.stringify([dialog.call_id, dialog.from_tag, dialog.to_tag]); }
function load(dialog) { return get("calls", key(dialog)) || get("passing", key(dialog)); }

function save(call) {
  if (call.answered) remove("passing", key(call.dialog));
  put(call.answered && !call.over ? "calls" : "passing", key(call.dialog), call);
}

function get(table, name) { return JSON.parse(KSR.htable.sht_gete(table, name) || "null"); }
function put(table, name, value) { KSR.htable.sht_sets(table, name, JSON.stringify(value)); }
function remove(table, name) { KSR.htable.sht_rm(table, name); }

// An iterator holds a lock, so nothing else is done until it has ended.
function values(table) {
  var texts = [];
  KSR.htable.sht_iterator_start("each", table);
  while (KSR.htable.sht_iterator_next("each") > 0) texts.push(pv("$shtitval(each)"));
  KSR.htable.sht_iterator_end("each");
  return texts.map(function (it) { return JSON.parse(it); });
}

function pv(name) { return String(KSR.pv.gete(name)); }
function setting(name) { return pv("$sel(cfg_get.scaca." + name + ")"); }
function ownAddress(user) { return "sip:" + user + "@" + setting("domain"); }
function words(text) { return text.match(/\S+/g) || []; }
function now() { return Math.floor(Date.now() / 1000); }

function merged(into, more) {
  Object.keys(more).forEach(function (name) { into[name] = more[name]; });
  return into;
}
