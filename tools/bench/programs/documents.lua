-- The Lua program: it builds trees of tables, writes them as text, parses that and counts words.
-- The latest documents stay alive, so the collector works among long-lived objects.
local DOCUMENTS, KEPT, DEPTH, WORDS = 60, 16, 6, 5000

local seed = 1
local function random(limit)
  seed = (seed * 1103515245 + 12345) % 2147483648
  return seed // 65536 % limit + 1
end

local function build(depth)
  local node = {name = "word" .. random(WORDS)}
  for i = 1, depth > 0 and 1 + random(4) or 0 do
    node[i] = build(depth - 1)
  end
  return node
end

local function write(node)
  local parts = {"(", node.name}
  for _, child in ipairs(node) do
    parts[#parts + 1] = write(child)
  end
  return table.concat(parts, " ") .. " )"
end

local function parse(text)
  local open = {{}}
  for token in text:gmatch("%S+") do
    if token == "(" then
      open[#open + 1] = {}
    elseif token == ")" then
      local node = table.remove(open)
      table.insert(open[#open], node)
    else
      open[#open].name = token
    end
  end
  return open[1][1]
end

local function walk(node, visit)
  visit(node)
  for _, child in ipairs(node) do
    walk(child, function(each) visit(each) end)
  end
end

local kept, counts, bytes = {}, {}, 0
for number = 1, DOCUMENTS do
  local text = write(build(DEPTH))
  kept[number % KEPT] = parse(text)
  walk(kept[number % KEPT], function(node) counts[node.name] = (counts[node.name] or 0) + 1 end)
  bytes = bytes + #text
end
print(bytes, counts.word1, counts["word" .. WORDS])
