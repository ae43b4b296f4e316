import java.time.Duration;
import java.util.Arrays;
import java.util.Map;
import java.util.UUID;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.springframework.kafka.core.DefaultKafkaConsumerFactory;
import org.springframework.kafka.core.DefaultKafkaProducerFactory;
import org.springframework.kafka.listener.ContainerProperties;
import org.springframework.kafka.listener.KafkaMessageListenerContainer;
import org.springframework.kafka.requestreply.ReplyingKafkaTemplate;
import org.springframework.kafka.support.TopicPartitionOffset;
import org.springframework.kafka.support.serializer.JacksonJsonDeserializer;
import org.springframework.kafka.support.serializer.JacksonJsonSerializer;
import tools.jackson.databind.json.JsonMapper;

/**
 * Sends all the queries at once through Spring's request-reply template, and prints each one's
 * reply, after the partition that it came from.
 *
 * <p>Arguments: servers, queries topic, reply topic, reply partition or "any", queries as JSON.
 */
public class Ask {
    public static void main(String[] arguments) throws Exception {
        var json = new JsonMapper();
        Map<String, Object> producing = Map.of("bootstrap.servers", arguments[0]);
        Map<String, Object> consuming = Map.of(
                "bootstrap.servers", arguments[0],
                "group.id", UUID.randomUUID().toString(),
                "auto.offset.reset", "earliest",
                // A reply has no type header.
                JacksonJsonDeserializer.VALUE_DEFAULT_TYPE, "java.util.HashMap");
        var where = arguments[3].equals("any")
                ? new ContainerProperties(arguments[2])
                : new ContainerProperties(
                        new TopicPartitionOffset(arguments[2], Integer.parseInt(arguments[3])));
        var consumers = new DefaultKafkaConsumerFactory<String, Object>(
                consuming, new StringDeserializer(), new JacksonJsonDeserializer<>());
        var producers = new DefaultKafkaProducerFactory<String, Object>(
                producing, new StringSerializer(), new JacksonJsonSerializer<>());
        var template = new ReplyingKafkaTemplate<String, Object, Object>(
                producers, new KafkaMessageListenerContainer<>(consumers, where));
        template.setDefaultReplyTimeout(Duration.ofSeconds(90));
        template.setSharedReplyTopic(true);
        template.start();
        try {
            var futures = Arrays.stream(arguments, 4, arguments.length)
                    .map(query -> json.readValue(query, Object.class))
                    .map(query -> template.sendAndReceive(new ProducerRecord<>(arguments[1], query)))
                    .toList();
            for (var future : futures) {
                var reply = future.get();
                System.out.println(reply.partition() + " " + json.writeValueAsString(reply.value()));
            }
        } finally {
            template.stop();
            template.destroy();
            producers.destroy();
        }
    }
}
