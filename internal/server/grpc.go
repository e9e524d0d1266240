package server

import (
	"context"
	"errors"
	"net"
	"runtime"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
)

const (
	maxStreams = 64 // of each connection; a client queues further calls itself
	// streamWindow is how much of its message a call can send while it waits to run.
	streamWindow = 64 << 10
	connWindow   = 1 << 20
	// Upstream's Attestation Service pings idle connections every 10 s, for which
	// gRPC's defaults would hang up on it.
	minPingInterval = 5 * time.Second
)

// A grpcServer puts every method that is registered with it behind the gate.
type grpcServer struct {
	*grpc.Server
	server *Server
	lanes  map[string]*lane // by full method name
	unsent unsent
}

func (s *Server) newGRPC() *grpcServer {
	g := &grpcServer{server: s, lanes: map[string]*lane{}, unsent: newUnsent()}
	options := []grpc.ServerOption{
		grpc.InTapHandle(g.setDeadline), grpc.ForceServerCodecV2(codec{}), grpc.NumStreamWorkers(uint32(4 * runtime.GOMAXPROCS(0))),
		grpc.MaxRecvMsgSize(api.MaxMessage), grpc.MaxHeaderListSize(maxHeaderSize), grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connWindow), grpc.ConnectionTimeout(headerTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: idleTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minPingInterval, PermitWithoutStream: true}),
	}
	if config := s.tlsConfig(); config != nil && !s.config.PlaintextGRPC {
		options = append(options, grpc.Creds(credentials.NewTLS(config)))
	}
	g.Server = grpc.NewServer(options...)
	return g
}

func (g *grpcServer) serve(listener net.Listener) error {
	if err := g.Serve(closableListener{listener}); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// RegisterService is for gRPC's reflection, which registers itself.
func (g *grpcServer) RegisterService(service *grpc.ServiceDesc, implementation any) {
	g.service(service, implementation, map[string]api.Lane{"/" + service.ServiceName + "/ServerReflectionInfo": api.Watch})
}

// service registers unary methods as streams, which is the same on the
// wire. An interceptor would see a call only after its message had been read.
func (g *grpcServer) service(service *grpc.ServiceDesc, implementation any, lanes map[string]api.Lane) {
	gated := *service
	gated.Methods, gated.Streams = nil, nil
	add := func(stream grpc.StreamDesc) {
		method := "/" + service.ServiceName + "/" + stream.StreamName
		stream.Handler = g.gated(method, g.server.lanes[lanes[method]], stream.Handler)
		gated.Streams = append(gated.Streams, stream)
	}
	for _, stream := range service.Streams {
		add(stream)
	}
	for _, method := range service.Methods {
		add(grpc.StreamDesc{StreamName: method.MethodName, Handler: func(implementation any, stream grpc.ServerStream) error {
			response, err := method.Handler(implementation, stream.Context(), stream.RecvMsg, nil)
			if err != nil {
				return err
			}
			return stream.SendMsg(response)
		}})
	}
	g.Server.RegisterService(&gated, implementation)
}

func (g *grpcServer) gated(method string, lane *lane, handler grpc.StreamHandler) grpc.StreamHandler {
	g.lanes[method] = lane
	return func(implementation any, stream grpc.ServerStream) error {
		ctx, c := stream.Context(), call{name: method, lane: lane}
		if values := metadata.ValueFromIncomingContext(ctx, "authorization"); len(values) == 1 {
			c.authorization = values[0]
		}
		if p, ok := peer.FromContext(ctx); ok {
			c.remote = p.Addr.String()
			if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
				c.tls = &info.State
			}
		}
		return grpcError(g.server.admit(ctx, c, func() error { return handler(implementation, boundedStream{stream, g.unsent}) }))
	}
}

// setDeadline runs as a call arrives. Only a deadline that is set here also ends
// the wait for a message that never comes.
func (g *grpcServer) setDeadline(ctx context.Context, info *tap.Info) (context.Context, error) {
	timeout := readTimeout
	if lane := g.lanes[info.FullMethodName]; lane != nil {
		timeout = lane.timeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	_ = cancel // the parent ends with the call
	return ctx, nil
}

func grpcError(err error) error {
	if _, isStatus := status.FromError(err); isStatus { // or nil
		return err
	}
	if reason := fault.Reason(err); reason != "" {
		return status.Error(failureOf(err).grpc, reason+": "+detailOf(err))
	}
	return status.Error(failureOf(err).grpc, detailOf(err))
}
