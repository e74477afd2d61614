package cluster

import (
	"log/slog"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/election"
)

const alarmInterval = 5 * time.Second

// WatchAlarms logs each of etcd's alarms when it is raised and when it is cleared, until the node ends.
func (v *View) WatchAlarms(log *slog.Logger) {
	ticker := time.NewTicker(alarmInterval)
	defer ticker.Stop()
	var known []election.Alarm
	for {
		select {
		case <-v.node.Context().Done():
			return
		case <-ticker.C:
		}
		raised, err := v.coordinator.Alarms(v.node.Context())
		if err != nil {
			continue // the leader reports an etcd that is away
		}
		for _, alarm := range raised {
			if !slices.Contains(known, alarm) {
				log.Error(alarm.Error())
			}
		}
		for _, alarm := range known {
			if !slices.Contains(raised, alarm) {
				log.Info("etcd's alarm has been cleared", slog.String("alarm", string(alarm)))
			}
		}
		known = raised
	}
}
