package server

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
)

// registerOwn adds what the server says of itself: health, metrics and gRPC's reflection.
func (s *Server) registerOwn(mux api.Mux, rpc *grpcServer) {
	mux.Route("GET", "/healthz", api.Probe, s.restHealth, "/api/health")
	mux.Route("GET", "/metrics", api.Scrape, s.restMetrics)
	mux.Service(&grpc_health_v1.Health_ServiceDesc, healthService{server: s, grpc: rpc.Server}, map[string]api.Lane{
		grpc_health_v1.Health_Check_FullMethodName: api.Check,
		grpc_health_v1.Health_List_FullMethodName:  api.Check,
		grpc_health_v1.Health_Watch_FullMethodName: api.Watch,
	})
	reflection.Register(rpc)
}

// healthy reports whether the server should be sent calls.
func (s *Server) healthy() bool {
	select {
	case <-s.stopping:
		return false
	default:
		return s.follower.State().Err == nil
	}
}

func (s *Server) restHealth(w http.ResponseWriter, _ *http.Request) error {
	if !s.healthy() {
		return follower.ErrStoreDown
	}
	return api.Reply(w, api.Text, "")
}

func (s *Server) restMetrics(w http.ResponseWriter, r *http.Request) error {
	promhttp.HandlerFor(s.metrics.registry, promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP(w, r)
	return nil
}

// healthService is not gRPC's own, whose Watch would hold up a shutdown.
type healthService struct {
	grpc_health_v1.UnimplementedHealthServer
	server *Server
	grpc   *grpc.Server
}

func (h healthService) status(service string) grpc_health_v1.HealthCheckResponse_ServingStatus {
	switch _, known := h.grpc.GetServiceInfo()[service]; {
	case service != "" && !known:
		return grpc_health_v1.HealthCheckResponse_SERVICE_UNKNOWN
	case h.server.healthy():
		return grpc_health_v1.HealthCheckResponse_SERVING
	}
	return grpc_health_v1.HealthCheckResponse_NOT_SERVING
}

func (h healthService) Check(_ context.Context, request *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	now := h.status(request.GetService())
	if now == grpc_health_v1.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Error(codes.NotFound, "unknown service")
	}
	return &grpc_health_v1.HealthCheckResponse{Status: now}, nil
}

func (h healthService) Watch(request *grpc_health_v1.HealthCheckRequest, stream grpc_health_v1.Health_WatchServer) error {
	for sent := grpc_health_v1.HealthCheckResponse_UNKNOWN; ; {
		if now := h.status(request.GetService()); now != sent {
			if err := stream.Send(&grpc_health_v1.HealthCheckResponse{Status: now}); err != nil {
				return err
			}
			sent = now
		}
		select {
		case <-time.After(follower.PollInterval):
		case <-stream.Context().Done():
			return nil
		case <-h.server.stopping:
			return stream.Send(&grpc_health_v1.HealthCheckResponse{Status: grpc_health_v1.HealthCheckResponse_NOT_SERVING})
		}
	}
}
