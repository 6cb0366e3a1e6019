// Drags one node of the map, with its links and labels. Bokeh's own tool would drag all that lie under the pointer.
// `cb_obj` is the start, a step or the end of a drag. The server learns of the drop from the nodes' tags.
const FINGER = 6  // A press this many pixels beside a node still takes it.
const {x, y, size, marker} = nodes.data
const within = (value, range) => Math.min(Math.max(value, range.start), range.end)

if (cb_obj.event_name == "panstart") {
    const scale = plot.inner_width / (plot.x_range.end - plot.x_range.start)
    const distance = (node) => scale * Math.hypot(x[node] - cb_obj.x, y[node] - cb_obj.y)
    // A relay is so large that it can be taken by its edge, so a user that lies on it goes first.
    const rank = (node) => marker[node] != "triangle" && distance(node) <= size[node] / 2 ? 0 : 1
    const near = [...x.keys()].filter((node) => distance(node) <= size[node] / 2 + FINGER)
    const [node] = near.sort((one, other) => rank(one) - rank(other) || distance(one) - distance(other))
    plot.held = node === undefined ? null : {node, dx: x[node] - cb_obj.x, dy: y[node] - cb_obj.y}
}
if (plot.held) {
    const {node, dx, dy} = plot.held
    x[node] = within(cb_obj.x + dx, plot.x_range)
    y[node] = within(cb_obj.y + dy, plot.y_range)
    nodes.change.emit()
    for (const source of followers) {
        source.data.x = source.data.node.map((node) => x[node])
        source.data.y = source.data.node.map((node) => y[node])
        if (source.data.other) {
            source.data.other_x = source.data.other.map((node) => x[node])
            source.data.other_y = source.data.other.map((node) => y[node])
        }
        source.change.emit()
    }
    if (cb_obj.event_name == "panend") {
        nodes.tags = [node, x[node], y[node], Date.now()]  // The time makes each drop a change.
        plot.held = null
    }
}
