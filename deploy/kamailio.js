// The security agent for kamailio.cfg: it follows each dialog, and keeps it in the roster as a room.
// Kamailio's app_jsdt runs it as ECMAScript 5, a copy in each process.
/* exported onRegister, chooseServer, onInvite, onBranch, onCancel, onRefused, inDialog, onReply,
   onStrayReply, onWatchTimer, onReportTimer, onSetUpTimer */

var roster = require("./kamailio.roster.js"), shared = require("./kamailio.shared.js"), watch = require("./kamailio.watch.js");
var get = shared.get, put = shared.put, remove = shared.remove, merged = shared.merged;
var pv = shared.pv, setting = shared.setting, written = shared.written, OTHER = shared.OTHER;

var REDIRECT_MS = 60000;

// ---- What kamailio.cfg calls

function onRegister() {
  var phone = "aware " + pv("$var(user)") + " " + contact();
  if (hasFeatureTag()) put("marks", phone, true);
  else remove("marks", phone);
}

function chooseServer() {
  shared.words(setting("routes")).forEach(function (route) {
    var at = route.indexOf("=");
    if (route.slice(0, at) === pv("$rd").toLowerCase()) KSR.pv.sets("$du", "sip:" + route.slice(at + 1));
  });
}

function onInvite() {
  var user = pv("$var(user)"), owner = pv("$var(owner)");
  var call = {
    dialog: { call_id: pv("$ci"), from_tag: pv("$ft") },
    caller: { address: user ? ownAddress(user) : pv("$fu"), local: user !== "" },
    // Whoever To names, the one who answers is the owner of the phones that are rung.
    callee: owner ? { address: ownAddress(owner), written: pv("$tu"), local: true } : { address: pv("$tu"), local: false },
    owner: owner,
    late: !hasSdp(),
    replaces: replaces()
  };
  call.callee.redirected = followsRedirect(call) || undefined;
  call.domain = call.callee.redirected ? null : pv("$td").toLowerCase();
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
  if (secret && status >= 300) noteRedirect(get("passing", secret[1]), status);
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
  var found = findDialog();
  if (found && found.call.answered) watch.onReply(found.call, OTHER[found.sender]);
}

function onWatchTimer() { watch.tick(giveUp); }
function onReportTimer() { roster.reportIfDue(); }
function onSetUpTimer() { roster.repeatSetUps(); }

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
      call.answered = Date.now();
      // Only the first answer shares, or a callee could answer again after the caller has hung up.
      call.surplus = taken;
      if (!call.late) open(call);
    }
    save(call);
  });
}

// Some phones follow a 3xx with a new To and a new Call-ID, so only the time tells it from dialling.
function noteRedirect(call, status) {
  if (!call || !call.caller.local || status >= 400 && !call.callee.redirected) return;
  put("passing", "redirected " + call.caller.address, { domain: call.domain, at: Date.now() });
}

function followsRedirect(call) {
  var last = call.caller.local && get("passing", "redirected " + call.caller.address);
  return last && Date.now() - last.at < REDIRECT_MS &&
    [pv("$rd"), pv("$td")].some(function (it) { return it.toLowerCase() !== last.domain; });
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
    if (call.room) roster.add(call.room, "reannounced", [{ side: side, announcement: heard }]);
  }
  if (hasSdp()) announceFor(call, side);
  editSdp(call, side);
}

function open(call) {
  if (call.over || call.surplus || !(call.caller.local || call.callee.local)) return;
  if (get("passing", JSON.stringify([call.dialog.call_id, call.dialog.from_tag]))) return;
  var party = function (it) {
    return { address: it.address, written: it.written, local: it.local, redirected: it.redirected, announcement: it.announcement };
  };
  call.room = pv("$uuid(r)");
  roster.open(call.room, {
    dialog: call.dialog, caller: party(call.caller), callee: party(call.callee), replaces: call.replaces
  });
}

function onNotify(call) {
  if (!/^conference\s*(;|$)/i.test(pv("$hdr(Event)") || pv("$hdr(o)"))) return;
  if (!/ conference=/.test(call.caller.announcement || "")) return;
  if (call.callee.stock) KSR.pv.sets("$var(verdict)", "answer");
  if (call.room) roster.add(call.room, "seats", readSeats(pv("$rb")));
}

// The dialog is kept a little longer, for a BYE that is sent again.
function close(call) {
  call.over = true;
  save(call);
  remove("calls", key(call.dialog));
  remove("unwatched", key(call.dialog));
  if (call.room) roster.endAndWait(call.room);
}

// A message that cannot be followed may have been one that takes rights away.
function orEnd(call, follow) {
  try {
    follow();
  } catch (error) {
    KSR.err("scaca: the session of " + key(call.dialog) + " is ended: " + error + "\n");
    if (call.room) roster.endAndWait(call.room);
  }
}

// Ends a call's session. A dead call is forgotten, so the far proxy's next probe gets 481. Any other
// may be healthy, so its requests still pass, and the far proxy learns from the phone what we did.
function giveUp(call, isDead) {
  call.unwatched = true;
  if (!isDead) save(call);
  remove("calls", key(call.dialog));
  if (call.room) roster.end(call.room);
}

// Gets an announcement for a local party who has made none. It is asked for once.
function announceFor(call, side) {
  var party = call[side];
  if (!party.local || party.announcement || party.added !== undefined) return;
  var binding = merged({ caller: written(call.caller), callee: written(call.callee), user: party.address }, call.dialog);
  if (side === "caller") delete binding.to_tag;
  party.added = roster.announce(binding);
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
  return uri ? uri[1] : "";
}

function hasFeatureTag() {
  return /;\s*\+drbac\b/i.test(pv("$ct"));
}

function recordRoute() {
  return shared.headers("Record-Route").join().match(/<[^>]*>/g) || [];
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

// Gives the message's dialog, and the side that From names. A control goes where its probe would.
function findDialog() {
  var controlled = watch.controlledTag();
  return dialogWith(pv("$tt")) || controlled && dialogWith(controlled);
}

function dialogWith(toTag) {
  var call = load({ call_id: pv("$ci"), from_tag: pv("$ft"), to_tag: toTag });
  if (call) return { call: call, sender: "caller" };
  call = load({ call_id: pv("$ci"), from_tag: toTag, to_tag: pv("$ft") });
  return call && { call: call, sender: "callee" };
}

// ---- Stored dialogs

function key(dialog) { return JSON.stringify([dialog.call_id, dialog.from_tag, dialog.to_tag]); }
function load(dialog) { return get("calls", key(dialog)) || get("passing", key(dialog)) || get("unwatched", key(dialog)); }

function save(call) {
  if (call.answered) remove("passing", key(call.dialog));
  put(!call.answered || call.over ? "passing" : call.unwatched ? "unwatched" : "calls", key(call.dialog), call);
}

function ownAddress(user) { return "sip:" + user + "@" + setting("domain"); }
