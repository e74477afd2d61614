package election

import (
	"context"
	"errors"
	"math"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

type leaseID int64

const noLease leaseID = 0

// entry is the state of a key.
type entry struct {
	exists bool
	value  []byte
	lease  leaseID
}

func entryOf(reply *pb.RangeResponse) entry {
	if len(reply.GetKvs()) == 0 {
		return entry{}
	}
	kv := reply.GetKvs()[0]
	return entry{exists: true, value: kv.GetValue(), lease: leaseID(kv.GetLease())}
}

// get reads a key, with a quorum.
func (c *cluster) get(ctx context.Context, key string) (entry, error) {
	return ask(ctx, c, func(ctx context.Context, m *member) (entry, error) {
		reply, err := pb.NewKVClient(m.conn).Range(ctx, &pb.RangeRequest{Key: []byte(key)})
		if err != nil {
			return entry{}, err
		}
		return entryOf(reply), c.checkID(reply.GetHeader().GetClusterId())
	})
}

// swap sets a key if it still is as in old, and returns what it then holds. It
// compares values, because revisions start again when etcd loses its data.
func (c *cluster) swap(ctx context.Context, key string, old entry, value []byte, lease leaseID) (entry, error) {
	k := []byte(key)
	unchanged := &pb.Compare{Key: k, Target: pb.Compare_CREATE, TargetUnion: &pb.Compare_CreateRevision{}}
	if old.exists {
		unchanged = &pb.Compare{Key: k, Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: old.value}}
	}
	put := &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: k, Value: value, Lease: int64(lease)}}
	read := &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: k}}
	txn := &pb.TxnRequest{
		Compare: []*pb.Compare{unchanged},
		Success: []*pb.RequestOp{{Request: put}},
		Failure: []*pb.RequestOp{{Request: read}},
	}
	return ask(ctx, c, func(ctx context.Context, m *member) (entry, error) {
		reply, err := pb.NewKVClient(m.conn).Txn(ctx, txn)
		if err != nil {
			return entry{}, err
		}
		if err := c.checkID(reply.GetHeader().GetClusterId()); err != nil {
			return entry{}, err
		}
		if reply.GetSucceeded() {
			return entry{exists: true, value: value, lease: lease}, nil
		}
		if len(reply.GetResponses()) != 1 {
			return entry{}, errors.New("malformed answer to a transaction")
		}
		return entryOf(reply.GetResponses()[0].GetResponseRange()), nil
	})
}

// remove deletes a key if it has a value.
func (c *cluster) remove(ctx context.Context, key string, value []byte) error {
	k := []byte(key)
	txn := &pb.TxnRequest{
		Compare: []*pb.Compare{{Key: k, Target: pb.Compare_VALUE, TargetUnion: &pb.Compare_Value{Value: value}}},
		Success: []*pb.RequestOp{{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: &pb.DeleteRangeRequest{Key: k}}}},
	}
	_, err := ask(ctx, c, func(ctx context.Context, m *member) (*pb.TxnResponse, error) {
		return pb.NewKVClient(m.conn).Txn(ctx, txn)
	})
	return err
}

// grant starts a lease of at least ttl; etcd counts in whole seconds.
func (c *cluster) grant(ctx context.Context, ttl time.Duration) (leaseID, error) {
	return ask(ctx, c, func(ctx context.Context, m *member) (leaseID, error) {
		reply, err := pb.NewLeaseClient(m.conn).LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: int64(math.Ceil(ttl.Seconds()))})
		if err != nil {
			return noLease, err
		}
		return leaseID(reply.GetID()), c.checkID(reply.GetHeader().GetClusterId())
	})
}

// keepAlive renews a lease, or returns rpctypes.ErrLeaseNotFound.
func (c *cluster) keepAlive(ctx context.Context, lease leaseID) error {
	ttl, err := ask(ctx, c, func(ctx context.Context, m *member) (int64, error) {
		stream, err := pb.NewLeaseClient(m.conn).LeaseKeepAlive(ctx)
		if err != nil {
			return 0, err
		}
		// If either fails, Recv has the reason.
		_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: int64(lease)})
		_ = stream.CloseSend()
		reply, err := stream.Recv()
		if err != nil {
			return 0, err
		}
		return reply.GetTTL(), c.checkID(reply.GetHeader().GetClusterId())
	})
	if err == nil && ttl <= 0 {
		return rpctypes.ErrLeaseNotFound
	}
	return err
}

// revoke ends a lease, and so removes its key.
func (c *cluster) revoke(ctx context.Context, lease leaseID) error {
	_, err := ask(ctx, c, func(ctx context.Context, m *member) (*pb.LeaseRevokeResponse, error) {
		return pb.NewLeaseClient(m.conn).LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: int64(lease)})
	})
	return err
}
