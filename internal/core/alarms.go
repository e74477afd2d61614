package core

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/election"
)

const alarmInterval = 5 * time.Second

// An Alarm is a state of etcd in which no leader can be elected. Its text says what to do.
type Alarm = election.Alarm

// Alarms asks etcd for its alarms, for about a second at most.
func (c *Client) Alarms(ctx context.Context) ([]Alarm, error) { return c.coordinator.Alarms(ctx) }

// watchAlarms logs each of etcd's alarms when it is raised and when it is cleared, until the node ends.
func (c *Client) watchAlarms(log *slog.Logger) {
	ticker := time.NewTicker(alarmInterval)
	defer ticker.Stop()
	var known []Alarm
	for {
		select {
		case <-c.Done():
			return
		case <-ticker.C:
		}
		raised, err := c.Alarms(c.node.Context())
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
