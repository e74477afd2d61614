//go:build packages

package tests

import (
	"testing"
	"time"
)

// tryDeployment follows the whole deployment page, and tries what it says of crashes, reboots and alerts.
func tryDeployment(t *testing.T, deb string) {
	d := newDeployment(newBareCluster(t, clusterOptions{timeout: 10 * time.Minute}), deb)
	d.setUp()
	d.hosts["alpha"].sh(`scoutctl repo scrub /mnt/scout; scoutctl repo gc /mnt/scout`)
	d.follow("Monitoring", "Upgrades")
	d.crashNodes()
	for _, name := range deployedHosts {
		d.rebootWhileWriting(d.hosts[name])
	}
	d.upgradeAndRemoveGamma()
	d.hosts["alpha"].sh(`rm -r /srv/cold/block1`)
	// The alert is there as soon as it is pending.
	d.hosts["beta"].sh(`until promtool query instant http://127.0.0.1:9090 ALERTS | grep ScoutComponentLost; do sleep 1; done`)
	d.stopAndCheck()
}

// crashNodes kills a service's node, which comes back unasked, and that of fstab, which does not.
func (d *deployment) crashNodes() {
	d.t.Helper()
	const awaitDeath = `; while stat -f /mnt/scout; do sleep 0.02; done`
	beta := d.hosts["beta"]
	beta.sh(`systemctl kill --signal KILL scout-mount@data` + awaitDeath)
	d.eventually("systemd to start the node again", func() bool { return beta.succeeds(`systemctl is-active scout-mount@data; ls /mnt/scout`) })
	d.hosts["gamma"].sh(`systemctl kill --signal KILL /mnt/scout` + awaitDeath + `; systemctl restart /mnt/scout`)
	d.eventually("the new nodes to vouch that the old are off", func() bool {
		status := decode[volumeStatus](d.cluster, d.run(beta.command(`scoutctl status --json /mnt/scout`)).stdout)
		return len(status) == 1 && len(status[0].Nodes) == len(deployedHosts)+1
	})
	d.wantWorking(deployedHosts...)
}

// rebootWhileWriting requires a write just before the shutdown to survive, though nothing syncs it.
func (d *deployment) rebootWhileWriting(m *machine) {
	d.t.Helper()
	d.run(m.command(`echo "$1" > /mnt/scout/last; systemctl poweroff`, m.name)) // The shutdown may end this too.
	m.init.wait()
	m.powerOn()
	d.wantText(m.sh(`cat /mnt/scout/last`), m.name+"\n")
	d.wantWorking(deployedHosts...)
}
