-- Wireshark dissector for Beaver: the snapshot id in Geneve, and the control datagrams.
-- Copy it to ~/.local/lib/wireshark/plugins/, or pass -X lua_script:beaver.lua.
-- docs/protocol.md gives the formats.

local control = Proto("beaver", "Beaver")
local stamp = Proto("beaver_stamp", "Beaver stamp")

local types = { "INIT", "ACK", "MARK", "FIN", "RECEIPT", "PROBE", "ACCEPTED", "DURABLE", "APPLY" }
local bypasses = {
  [0] = "none", "unstamped", "stamped_zero", "non_member", "unreserved_id", "malformed",
  "cut_contended", "unwatched_interface", "program_displaced",
}

local function number(name, label) return ProtoField.uint64("beaver." .. name, label) end
local function nanos(name, label) return ProtoField.int64("beaver." .. name, label .. " (ns)") end

local fields = {
  sid = number("sid", "Snapshot id"),
  version = ProtoField.uint8("beaver.version", "Version"),
  type = ProtoField.uint8("beaver.type", "Type", base.DEC, types),
  detail = ProtoField.uint16("beaver.detail", "Detail"),
  bypass = ProtoField.uint16("beaver.bypass", "Last bypass", base.DEC, bypasses),
  group = ProtoField.uint32("beaver.group", "Group (VNI)"),
  generation = number("generation", "Generation"),
  incarnation = number("incarnation", "Incarnation"),
  first = number("first", "First id"),
  last = number("last", "Last id"),
  ticket = number("ticket", "Ticket"),
  start = nanos("start", "Start"),
  period = nanos("period", "Period"),
  received = nanos("received", "Received"),
  answered = nanos("answered", "Answered"),
  previous_answered = nanos("previous_answered", "Previous answer was made"),
  previous_left = nanos("previous_left", "Previous answer left"),
  published = nanos("published", "Published"),
  overtaken = nanos("overtaken", "Overtaken"),
  applied = number("applied", "Applied id"),
  applied_time = nanos("applied_time", "Time of its cut"),
  watermark = number("watermark", "Watermark"),
  asks_about = number("asks_about", "Asks about"),
  age = nanos("bypass_age", "Age of the bypass"),
  source = ProtoField.ipv6("beaver.bypass_source", "Source of the bypass"),
}
control.fields = fields

local header_size = 52
local common = { "generation", "incarnation", "first", "last", "ticket" }
local bodies = {
  INIT = { "start", "period" },
  ACK = {
    "received", "answered", "previous_answered", "previous_left",
    "start", "period", "published", "overtaken",
  },
  FIN = { "age", "source" },
  RECEIPT = { "received", "answered", "previous_answered", "previous_left" },
  DURABLE = { "applied", "applied_time" },
  APPLY = { "watermark", "asks_about" },
}

local function add_all(tree, bytes, offset, names)
  for _, name in ipairs(names) do
    local size = name == "source" and 16 or 8
    if offset + size > bytes:len() then return end
    tree:add(fields[name], bytes(offset, size))
    offset = offset + size
  end
end

-- The ports can be configured, so a datagram is known by its first bytes.
control:register_heuristic("udp", function(bytes, packet, root)
  if bytes:len() < header_size or bytes(0, 5):raw() ~= "BEAV\1" then return false end
  local name = types[bytes(5, 1):uint()] or "unknown"
  local tree = root:add(control, bytes()):append_text(" " .. name)
  tree:add(fields.version, bytes(4, 1))
  tree:add(fields.type, bytes(5, 1))
  tree:add(name == "FIN" and fields.bypass or fields.detail, bytes(6, 2))
  tree:add(fields.group, bytes(8, 4))
  add_all(tree, bytes, 12, common)
  add_all(tree, bytes, header_size, bodies[name] or {})

  local first, last = tostring(bytes(28, 8):uint64()), tostring(bytes(36, 8):uint64())
  local ids = (first == last or name == "FIN") and "id " .. last or "ids " .. first .. "-" .. last
  packet.cols.protocol = "Beaver"
  packet.cols.info = string.format("%s group %d, %s", name, bytes(8, 4):uint(), ids)
  return true
end)

-- Wireshark's Geneve dissector has no hook for options, so this runs after it.
local option_class = Field.new("geneve.option.class")
local option_type = Field.new("geneve.option.type")
local option_data = Field.new("geneve.option.unknown.data")

function stamp.dissector(_, packet, root)
  local class, kind, data = option_class(), option_type(), option_data()
  if not data or class.value ~= 0xfff0 or kind.value ~= 1 or data.len ~= 8 then return end
  root:add(stamp, data.range):add(fields.sid, data.range)
  packet.cols.info:prepend("[sid " .. tostring(data.range:uint64()) .. "] ")
end

register_postdissector(stamp)
