// Package controlpb is what scoutctl asks of the scoutd that serves a mount.
package controlpb

// WaitData is the Kind of a Wait for offline data.
const WaitData = "data"

// Agents returns how many archive agents are connected.
func (v *ClusterView) Agents() (count int) {
	for _, n := range v.GetNodes() {
		if n.Agent && n.Connected {
			count++
		}
	}
	return count
}
