// Kamailio as a source (docs/roster.md): its rooms, its one lease, and all requests to the managers.
// SIP workers open, add to and end rooms. One timer sends the reports, and another repeats set-ups.

var shared = require("./kamailio.shared.js");
var get = shared.get, put = shared.put, remove = shared.remove, locked = shared.locked, names = shared.names;

var HOLD_MS = 3000;
var RETRY_MS = 1000;
var PARTIAL_RETRY_MS = 3000;
var SLOW_PEER_MS = 1000;
var LONGEST_UNWATCHED_MS = 10000;
// The lease counts as lost a little early, since a report takes time to arrive.
var TRUSTED_PART_OF_LEASE = 0.8;
// After a gap this long between its turns, a BYE may be waiting unread.
var STALL_MS = 2500;
var ENDS_PER_REQUEST = 5000;
var KEPT_ANNOUNCEMENTS = 32;
var MAX_ADDITIONS = 2000;
var MALFORMED = [400, 413, 422];

// ---- Rooms

// Reports a dialog. The last workers never wait for a set-up, so that a BYE always finds one free.
function open(id, call) {
  var workers = Number(shared.setting("workers")), spare = Math.ceil(workers / 4);
  call = shared.merged({ room: id, reannounced: [], seats: [] }, call);
  put("rooms", id, { call: call, opened: Date.now(), version: 0, inForce: 0, remarks: 0 });
  holding(call.dialog, function () {
    if (names("held").length > Math.max(workers - spare, 1)) put("due", id, Date.now());
    else sendAndWait(id);
  });
}

// Adds to a call's `reannounced` or `seats`. Either may take rights away.
function add(id, list, items) {
  var added = change(id, function (room) {
    var known = room.call[list].map(function (it) { return JSON.stringify(it); });
    var news = items.filter(function (it) { return known.indexOf(JSON.stringify(it)) < 0; });
    room.call[list] = room.call[list].concat(news);
    if (room.call[list].length > MAX_ADDITIONS) throw new Error("the manager has not taken its " + list);
    room.version++;
  });
  if (!added) return;
  holding(added.call.dialog, function () { sendAndWait(id); });
  change(id, function (room) {
    if (room.inForce >= added.version) return;
    put("unsure", id, true);
    hurry();
  });
}

// Says whether a phone's answers fail to show that it is on the call. Nothing waits for the manager to hear it.
function noteInconclusive(id, side, inconclusive) {
  var known = get("rooms", id);
  if (!known || Boolean(known.call[side].inconclusive) === inconclusive) return;
  change(id, function (room) {
    room.call[side].inconclusive = inconclusive;
    room.remarks++;
    put("due", id, Date.now());
  });
}

// Ends a room by the next report, and by each one after it until a manager has answered.
function end(id) {
  forget(id);
  put("ended", id, true);
  hurry();
}

// Returns once the rights are gone, or every manager has failed to answer.
function endAndWait(id) {
  forget(id);
  put("ended", id, true);
  if (!sendEnds([id])) hurry();
}

function forget(id) {
  locked("rooms", id, function () {
    ["rooms", "due", "unsure", "doubted"].forEach(function (table) { remove(table, id); });
  });
}

// Gives the room as `edit` left it, or null if it has ended. The other tables follow under its lock.
function change(id, edit) {
  return locked("rooms", id, function (room) {
    if (!room) return null;
    edit(room);
    put("rooms", id, room);
    return room;
  });
}

// kamailio.cfg drops repeats of a 2xx that is held, each of which would take up another worker.
function holding(dialog, wait) {
  var name = dialog.call_id + " " + dialog.to_tag;
  put("held", name, true);
  try {
    wait();
  } finally {
    remove("held", name);
  }
}

// ---- Set-ups

function sendAndWait(id) {
  var deadline = Date.now() + HOLD_MS, answer = send(id);
  while (answer && (answer.outcome === "stale" || !answer.leased) && awaitRenewal(deadline)) {
    answer = answer.outcome === "stale" ? send(id) : null;
  }
}

// Sends a call as it stands, and notes what is left to do for it. Gives the answer, or null.
function send(id) {
  var receipt = get("lease", "receipt"), sent = get("rooms", id);
  if (!sent) return null;
  var message = withInstance(shared.merged({ receipt: receipt }, sent.call));
  var reply = receipt ? post("/v1/roster/calls", message, HOLD_MS) : { status: 0, answer: { outcome: "stale" } };
  var outcome = reply.answer ? reply.answer.outcome : "none";
  if (outcome === "over" || MALFORMED.indexOf(reply.status) >= 0) {
    end(id);
    return null;
  }
  change(id, function (room) {
    if (outcome === "taken" || outcome === "partial") room.inForce = Math.max(room.inForce, sent.version);
    if (room.inForce === room.version && get("unsure", id)) {
      remove("unsure", id);
      hurry();
    }
    if (outcome !== "taken") put("due", id, Date.now() + (outcome === "partial" ? PARTIAL_RETRY_MS : RETRY_MS));
    if (outcome !== "taken" || room.version !== sent.version) return;
    if (room.remarks === sent.remarks) remove("due", id);
    room.call.seats = [];
    room.call.reannounced = room.call.reannounced.slice(-KEPT_ANNOUNCEMENTS);
  });
  if (reply.answer && !reply.answer.leased) hurry();
  return reply.answer;
}

function awaitRenewal(deadline) {
  var asked = Date.now();
  hurry();
  while (Date.now() < deadline) {
    if (get("lease", "renewed") >= asked) return true;
    KSR.cfgutils.usleep(20000);
  }
  return false;
}

// Sends the calls that are due, the longest waiting first. A slow peer gets one turn in each round.
function repeatSetUps() {
  var slow = {}, now = Date.now();
  var due = names("due").map(function (id) { return { id: id, at: get("due", id) }; });
  due = due.filter(function (it) { return it.at && it.at <= now; }).sort(function (a, b) { return a.at - b.at; });
  due.every(function (it) {
    // A call that may be over must not be the manager's first news of its room.
    if (hasLapsed()) return false;
    var room = get("rooms", it.id), began = Date.now();
    if (!room || isDoubted(it.id) || slow[peerOf(room.call)]) return true;
    var answer = send(it.id);
    slow[peerOf(room.call)] = Date.now() - began > SLOW_PEER_MS;
    return answer !== null || !get("rooms", it.id);
  });
}

function peerOf(call) {
  var peer = call.caller.local ? call.callee : call.caller;
  return "at " + (/ manager=(\S+)/.exec(peer.announcement || "") || [])[1];
}

// ---- Doubt: a BYE may have been missed, so a room is suspended until both phones have answered

function hasLapsed() {
  return Date.now() >= get("lease", "until") || isUnwatched();
}

function isUnwatched() {
  var watched = get("lease", "watched");
  return watched !== null && Date.now() - watched > LONGEST_UNWATCHED_MS;
}

// Says that every call has just been checked for signs of life. No room is vouched for without that.
function watched() {
  if (isUnwatched()) doubtAll();
  put("lease", "watched", Date.now());
}

function doubtAll() {
  names("rooms").forEach(function (id) {
    change(id, function (room) {
      if (!isNew(room)) put("doubted", id, Date.now());
    });
  });
}

// Its 2xx or ACK is as good as a probe's answer, and may still be held.
function isNew(room) { return Date.now() - room.opened < HOLD_MS; }
function doubtedSince(id) { return get("doubted", id); }
function isDoubted(id) { return doubtedSince(id) !== null; }

// Both phones have answered probes that were sent at `time` or later.
function confirm(id, time) {
  if (!isDoubted(id)) return;
  change(id, function () {
    if (time < get("doubted", id)) return;
    remove("doubted", id);
    hurry();
  });
}

// ---- Reports. Only one process sends them, so these are its own.

var nextReport = 0, notBefore = 0, wantsWhole = true, lastTurn = Infinity;

function hurry() { put("lease", "hurry", true); }

function reportIfDue() {
  doubtIfStalled();
  try {
    takeTurn();
  } finally {
    lastTurn = Date.now();
  }
}

function doubtIfStalled() {
  if (Date.now() - lastTurn > STALL_MS) put("lease", "until", 0);
}

function takeTurn() {
  if (Date.now() < notBefore || (Date.now() < nextReport && !get("lease", "hurry"))) return;
  remove("lease", "hurry");
  var answer = report();
  if (answer && !answer.renewed) {
    // The next report may bring suspended rooms back, and a slow answer looks just like a stall.
    doubtIfStalled();
    answer = report();
  }
  if (answer && answer.renewed) return;
  nextReport = 0;
  notBefore = Date.now() + RETRY_MS;
}

function report() {
  var ended = names("ended");
  while (ended.length > ENDS_PER_REQUEST) {
    if (!sendEnds(ended.slice(0, ENDS_PER_REQUEST))) return null;
    ended = names("ended");
  }
  var began = Date.now(), lapsed = hasLapsed();
  var answer = post("/v1/roster", withInstance({
    receipt: get("lease", "receipt"),
    whole: wantsWhole,
    rooms: wantsWhole ? names("rooms").map(function (id) { return { id: id }; }) : [],
    ended: ended,
    unsure: names("unsure").concat(lapsed ? names("rooms").filter(isSettled) : names("doubted"))
  }), Infinity).answer;
  if (!answer) return null;
  if (lapsed || hasLapsed()) doubtAll();
  put("lease", "receipt", answer.receipt);
  ended.forEach(function (id) { remove("ended", id); });
  wantsWhole = !answer.renewed;
  if (answer.renewed) {
    put("lease", "until", began + answer.lease_seconds * 1000 * TRUSTED_PART_OF_LEASE);
    put("lease", "renewed", began);
    nextReport = began + answer.renew_ms;
  }
  answer.over.filter(function (id) { return get("rooms", id); }).forEach(end);
  answer.missing.forEach(function (id) {
    change(id, function () { put("due", id, Date.now()); });
  });
  answer.warnings.forEach(function (it) { KSR.warn("scaca: " + it + "\n"); });
  return answer;
}

function isSettled(id) {
  var room = get("rooms", id);
  return room !== null && !isNew(room);
}

function sendEnds(ids) {
  var answer = post("/v1/roster/ends", withInstance({ ended: ids }), Infinity).answer;
  if (answer) ids.forEach(function (id) { remove("ended", id); });
  return Boolean(answer);
}

// ---- The managers

// Gives the announcement for a local user's stock phone, or "".
function announce(binding) {
  var answer = post("/v1/announcements", binding, HOLD_MS).answer;
  return answer ? answer.announcement : "";
}

function withInstance(message) {
  message.instance = shared.setting("instance") || "kamailio@" + shared.pv("$def(SCACA_LISTEN)");
  return message;
}

// Stays with one manager until it fails, and tries no further one after `patience` milliseconds.
function post(path, body, patience) {
  var managers = shared.words(shared.setting("managers")), first = get("lease", "manager") || 0, began = Date.now();
  var token = String(KSR.corex.file_read(shared.setting("token_file"))).trim(), status = 0;
  var headers = "Content-Type: application/json\r\nAuthorization: Bearer " + token;
  for (var tried = 0; tried < managers.length && Date.now() - began < patience; tried++) {
    var url = managers[(first + tried) % managers.length] + path;
    KSR.pv.sets("$var(answer)", "");
    status = KSR.http_client.query_post_hdrs(url, JSON.stringify(body), headers, "$var(answer)");
    if (status === 200) return { status: status, answer: JSON.parse(shared.pv("$var(answer)")) };
    KSR.warn("scaca: " + url + " gave " + status + " " + shared.pv("$var(answer)") + "\n");
    if (status >= 400 && status < 500) break;
    put("lease", "manager", (first + tried + 1) % managers.length);
  }
  return { status: status, answer: null };
}

module.exports = {
  open: open, add: add, end: end, endAndWait: endAndWait, announce: announce,
  watched: watched, doubtedSince: doubtedSince, confirm: confirm, noteInconclusive: noteInconclusive,
  reportIfDue: reportIfDue, repeatSetUps: repeatSetUps
};
