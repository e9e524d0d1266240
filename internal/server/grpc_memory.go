package server

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/attestapi"
)

const (
	// maxFields bounds a message's own fields. Two bytes of an empty item decode to over a hundred.
	maxFields = 4 * attestapi.MaxItems
	// maxUnsent bounds the replies that wait for their clients to read them. Those
	// up to smallReply have as much room again, so as not to queue behind large ones.
	maxUnsent  = 64 << 20
	smallReply = 256 << 10
)

var errNotProto = errors.New("not a protobuf message")

// codec is gRPC's protobuf codec, with those two bounds.
type codec struct{}

func (codec) Name() string { return "proto" }

func (codec) Marshal(v any) (mem.BufferSlice, error) {
	switch v := v.(type) {
	case mem.Buffer:
		v.Ref()
		return mem.BufferSlice{v}, nil
	case proto.Message:
		data, err := proto.Marshal(v)
		return mem.BufferSlice{mem.SliceBuffer(data)}, err
	}
	return nil, errNotProto
}

func (codec) Unmarshal(data mem.BufferSlice, v any) error {
	message, ok := v.(proto.Message)
	if !ok {
		return errNotProto
	}
	whole := data.Materialize()
	for count, rest := 1, whole; len(rest) > 0; count++ {
		_, _, size := protowire.ConsumeField(rest)
		if size < 0 {
			return protowire.ParseError(size)
		}
		if rest = rest[size:]; count > maxFields {
			return fmt.Errorf("the message has more than the limit of %d fields", maxFields)
		}
	}
	return proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(whole, message)
}

// A boundedStream shares the bound on unsent replies.
type boundedStream struct {
	grpc.ServerStream
	unsent
}

type unsent struct{ small, large *semaphore.Weighted }

func newUnsent() unsent {
	return unsent{semaphore.NewWeighted(maxUnsent), semaphore.NewWeighted(maxUnsent)}
}

// SendMsg waits for room among the unsent replies. gRPC keeps a reply after its
// handler has returned, for as long as the client does not read it, and a query
// of a few bytes can ask for every value in the store.
func (s boundedStream) SendMsg(response any) error {
	message, ok := response.(proto.Message)
	if !ok {
		return errNotProto
	}
	size := proto.Size(message)
	if mem.IsBelowBufferPoolingThreshold(size) {
		return s.ServerStream.SendMsg(message)
	}
	ctx, room, weight := s.Context(), s.small, min(int64(size), maxUnsent)
	if size > smallReply {
		room = s.large
	}
	if err := room.Acquire(ctx, weight); err != nil {
		return err
	}
	release := sync.OnceFunc(func() { room.Release(weight) })
	data, err := proto.Marshal(message)
	if err != nil {
		release()
		return api.ServerSide(err)
	}
	unread := time.AfterFunc(readTimeout, func() {
		if p, ok := peer.FromContext(ctx); ok {
			_ = p.Addr.(closableAddr).conn.Close()
		}
		release()
	})
	buffer := mem.NewBuffer(&data, onFree(func() {
		unread.Stop()
		release()
	}))
	defer buffer.Free()
	return s.ServerStream.SendMsg(buffer)
}

// onFree is a pool that only tells when gRPC has done with a buffer.
type onFree func()

func (onFree) Get(length int) *[]byte { return new(make([]byte, length)) }
func (f onFree) Put(*[]byte)          { f() }

// A closableListener lets a handler reach its connection, through the peer's address.
type closableListener struct{ net.Listener }

type closableConn struct{ net.Conn }

type closableAddr struct {
	net.Addr
	conn net.Conn
}

func (l closableListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return closableConn{conn}, nil
}

func (c closableConn) RemoteAddr() net.Addr { return closableAddr{c.Conn.RemoteAddr(), c.Conn} }
