import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Limits of the kind that a hosted Kafka sets. Only one of its refusals names the setting. */
public class CappedTopics implements CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        Map<String, String> settings = topic.configs();
        if (topic.numPartitions() != null && topic.numPartitions() > 6) {
            throw new PolicyViolationException("Your plan allows six partitions a topic");
        }
        if (Long.parseLong(settings.getOrDefault("max.message.bytes", "0")) > 8 << 20) {
            throw new PolicyViolationException("max.message.bytes is too large");
        }
        if (settings.containsKey("segment.ms") || "-1".equals(settings.get("retention.ms"))) {
            throw new PolicyViolationException("Not on your plan");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
