package election

import (
	"context"
	"errors"
	"fmt"
	"slices"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// An Alarm is one of etcd's, by its name. Under any alarm etcd grants no lease. A
// leader that has one may not notice, but no successor can be elected.
type Alarm string

// The alarms that etcd has.
const (
	noSpace Alarm = "NOSPACE"
	corrupt Alarm = "CORRUPT"
)

// Error says what the alarm means, and what to do.
func (a Alarm) Error() string {
	remedy := "see etcdctl alarm list and etcd's log"
	switch a {
	case noSpace:
		remedy = "run etcdctl compact, etcdctl defrag and etcdctl alarm disarm"
	case corrupt:
		remedy = "replace the member that etcdctl alarm list names, and run etcdctl alarm disarm"
	}
	return fmt.Sprintf("etcd has raised its %s alarm, so no new leader can be elected; %s", string(a), remedy)
}

func (c *coordinator) Alarms(ctx context.Context) ([]Alarm, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	reply, err := ask(ctx, c.etcd, func(ctx context.Context, m *member) (*pb.AlarmResponse, error) {
		return pb.NewMaintenanceClient(m.conn).Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_GET})
	})
	var alarms []Alarm
	for _, raised := range reply.GetAlarms() {
		alarms = append(alarms, Alarm(raised.GetAlarm().String()))
	}
	slices.Sort(alarms)
	return slices.Compact(alarms), err // each member may have raised the same one
}

// asAlarm returns the alarm for which etcd has refused a request, or else the error as it is.
func asAlarm(err error) error {
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		return noSpace
	case errors.Is(err, rpctypes.ErrCorrupt):
		return corrupt
	}
	return err
}
